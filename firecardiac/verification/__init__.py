"""Verification problems: analytic solutions, manufactured solutions and published benchmarks."""
