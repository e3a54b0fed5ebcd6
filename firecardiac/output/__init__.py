"""What a run writes, and how to read and draw it."""
