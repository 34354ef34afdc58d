"""What the default method does when its steps make no progress.

Krylov solves may be to blame, so a run begins again with factors: at once if they are cheap, else
last. The first stall also minimises the violations, which proves the game infeasible or gives a
point that meets curved rows. Three recoveries follow, each for its own kind of game:

- A restart, for solutions or multipliers far larger than the start, long nonlinear dynamics, copies
  without a common multiplier, saddles, and guesses that mislead.
- A search, for equilibria that no central path leads to, as where own rows read other players.
- A rewind to the best iterate with Algorithm 1's steps, where descents go round in circles. It is
  the safety net, since Theorem 4.12 covers it. A run that has gone far off gets none.
"""
