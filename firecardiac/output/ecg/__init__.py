"""Recorded and simulated ECGs: their files, their intervals and their comparison."""
