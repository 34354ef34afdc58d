"""The interior-point loop and its step rules. Private."""
