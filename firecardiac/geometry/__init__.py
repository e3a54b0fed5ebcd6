"""Meshes, their boundaries and their fibres."""
