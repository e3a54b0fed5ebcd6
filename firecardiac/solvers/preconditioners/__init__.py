"""Nested fieldsplit preconditioners, and custom multigrid cycles for their blocks."""
