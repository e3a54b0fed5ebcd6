"""Plots, pictures and reports of stored results."""
