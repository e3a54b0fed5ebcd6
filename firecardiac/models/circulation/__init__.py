"""Lumped-parameter (0D) models of the circulation, which load the cavities. Each law is one module."""
