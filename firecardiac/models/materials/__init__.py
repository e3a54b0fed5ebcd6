"""Passive and viscous laws of the tissue, as UFL expressions. Each law is one file."""
