"""DC grids, their files, and power markets."""
