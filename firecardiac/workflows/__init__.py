"""What the commands do: a run, and the studies that are made of many runs."""
