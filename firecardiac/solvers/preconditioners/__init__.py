"""The fieldsplit tree, and our multigrid cycles for its displacement block."""
