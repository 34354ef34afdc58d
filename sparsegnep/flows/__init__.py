"""Games whose variables are flows: recognising them, pricing them, and holding most fixed.

A pass prices all arcs by cheapest paths, whose distances are multipliers for all rows, and shifts
flow round the cycles. Once passes slow down, rounds of Newton steps take over. Their working set
has the trees, the arcs within a margin that shrinks with the gap, and those whose flow outweighs
their multiplier (Theorem 4.6). Only its arcs on a cycle can change. Once a round fails to halve the
gap the set only grows, and after too many such rounds the solver restarts on the whole game.

Under limits, passes raise a toll in proportion to the violation. Limits give way at a penalty, so
every working set is feasible, and tolls that are not unique cannot wander far. Arcs are dropped
only while that shrinks the set by much: one that is left out no longer holds the tolls, and the
rounds would cycle. Limits that are too tight show as rising tolls. Once the cheapest paths under
those alone pay more than the limits allow, tolls and distances prove the game infeasible.
"""
