"""Sparse factorisations: the libraries, and the choice among them."""
