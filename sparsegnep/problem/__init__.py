"""The one form of a game that the solver and the judge see, and its transforms.

A *row* is one scalar constraint, and its *holders* are the players whom it binds. A *pair* is an
inequality's multiplier λ and slack w.
"""
