"""Compiled loops for large games, and the threads that run them."""
