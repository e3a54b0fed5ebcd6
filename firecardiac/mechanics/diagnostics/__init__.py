"""Quantities that are derived from the mechanical state."""
