"""Comparisons of solver presets, and the export of a linear system."""
