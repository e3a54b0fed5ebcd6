"""Clinical measures of a heartbeat, and their normal ranges."""
