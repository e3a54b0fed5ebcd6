"""The typed description of a run: TOML in, overrides, validation."""
