"""Krylov iterations and their preconditioners."""
