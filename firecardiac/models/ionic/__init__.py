"""Ionic models of the myocyte membrane, and single-cell protocols. Nothing here needs Firedrake."""
