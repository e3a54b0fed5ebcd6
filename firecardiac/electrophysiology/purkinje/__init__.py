"""The His bundle and the Purkinje network: geometry, activation and junctions with the muscle."""
