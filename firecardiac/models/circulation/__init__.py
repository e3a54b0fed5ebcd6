"""What the cavities of a heart pump against. Each law is one file."""
