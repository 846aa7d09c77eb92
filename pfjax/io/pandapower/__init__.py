"""pandapower networks, as objects or as JSON files."""
