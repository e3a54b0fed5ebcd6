"""Calibration of a heart model to measured volumes and pressures."""
