"""Fit a heart to measured volumes and pressures."""
