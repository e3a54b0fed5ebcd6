"""Presets, block preconditioners and the Newton driver."""
