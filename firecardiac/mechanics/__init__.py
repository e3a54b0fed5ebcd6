"""Finite-strain mechanics in three fields: Kirchhoff stress, displacement and pressure."""
