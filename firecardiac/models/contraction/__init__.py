"""Contraction laws, from calcium to active tension or strain, and how those enter the stress."""
