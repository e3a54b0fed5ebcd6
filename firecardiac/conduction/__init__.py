"""The His bundle and the Purkinje tree: their shape, their growth, and the impulse in them."""

# The numbers of the branches that any tree may have.
BUNDLES = {"his": 1, "left": 2, "right": 3}
