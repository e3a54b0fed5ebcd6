"""The eikonal and reaction-eikonal models."""
