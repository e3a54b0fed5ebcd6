"""Readers and writers of mesh files. docs/reference/mesh-formats.md lists the formats."""
