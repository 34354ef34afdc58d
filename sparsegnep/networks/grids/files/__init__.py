"""Reading MATPOWER cases, and who owns their generators."""
