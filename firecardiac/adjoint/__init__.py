"""Discrete adjoints: of a heartbeat, and of the eikonal model and its ECG."""
