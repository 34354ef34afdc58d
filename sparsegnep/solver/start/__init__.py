"""The first iterate, and the units in which the default method works.

Magnitudes are read from the game's own derivatives and limits. The problem is then equilibrated by
powers of two, which makes the way back exact. Costs keep their unit, since one per player would
make shared rows unsymmetric; the dual scaling weighs the central path and all norms instead.

The start is the least-norm solution of the equalities, pushed inside the bounds. From then on those
hold strictly, and so have no logarithm of g + w in ψ. Some games start otherwise:

- A nonlinear game that is not declared convex stays near its guess.
- Its variables on a bound are first balanced, unless it has demands in equalities or is on ranks.
- Where neighbours pull each other along, one solve without bounds tells how far they will move.
- Among many boxes, variables with nearly linear costs start well inside, and wide boxes weigh more
  on the central path. Else those that must cross their box would block the steps. For the same
  reason an inequality weighs more if many players share it.
"""
