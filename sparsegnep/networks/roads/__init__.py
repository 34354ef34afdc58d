"""Road networks, their files, and routing games."""
