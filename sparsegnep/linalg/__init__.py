"""Sparse factorisations and Krylov iterations, for matrices of any origin. Private."""
