"""Case files: their schema, loading, overrides and validation, and the simulation that a case describes."""
