"""How calcium becomes tension or shortening, and how that enters the stress. Each law is one file."""
