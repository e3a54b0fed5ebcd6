"""Write a running simulation's files: tables, frames, checkpoints and the summary."""
