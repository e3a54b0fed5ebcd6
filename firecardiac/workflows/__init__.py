"""The workflows behind the commands: a single run, and the studies that consist of many runs."""
