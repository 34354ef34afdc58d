"""The one form of a game that the solver and the judge see, and its transforms."""
