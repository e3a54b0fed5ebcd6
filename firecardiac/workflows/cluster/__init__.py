"""Batch jobs on a cluster: site profiles and scheduler scripts."""
