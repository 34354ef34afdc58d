"""How an equilibrium moves when the terms of its KKT conditions are shifted."""
