"""Hyperelastic and viscous constitutive laws, as UFL expressions. Each law is one module."""
