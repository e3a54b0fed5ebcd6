"""Models of one cell's membrane, and experiments on a single cell. Nothing here needs Firedrake."""
