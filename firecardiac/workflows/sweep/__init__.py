"""Parameter sweeps over the keys of a case."""
