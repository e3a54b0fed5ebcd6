"""Batch jobs and sweeps."""
