"""Estimates of a run's discretisation error, from finer runs."""
