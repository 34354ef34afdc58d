"""Approximate inverses that make use of a game's structure."""
