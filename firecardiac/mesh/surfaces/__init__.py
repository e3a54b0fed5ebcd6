"""Triangulated surfaces: joining them, projecting onto them and finding where they intersect."""
