"""Quantities derived from the mechanical solution: stresses, strains, volumes and an error indicator."""
