"""The bidomain model, with an optional bath."""
