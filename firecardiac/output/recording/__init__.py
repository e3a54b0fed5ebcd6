"""From a running simulation to its files: tables, frames, checkpoints and the summary."""
