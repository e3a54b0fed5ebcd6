"""The His bundle and the Purkinje tree: their shape, their growth, and the impulse in them."""
