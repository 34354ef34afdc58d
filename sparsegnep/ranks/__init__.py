"""Reading across all players, whether one process holds them or several MPI ranks do."""
