"""From one iterate to the next: directions and step lengths.

A fast step is Mehrotra's. In a large game, independent blocks take their own lengths, or else the
few λ and w that would cross zero are clipped, if the scaled residual allows. It is taken if it is
long and lowers the best merit, or if the game is monotone along it. Otherwise the step is a
descent, which four things keep long:

- Inertia correction shifts each player's Hessian until it curves upwards along its constraints.
- Damping pulls towards the present point, against singular points of JH. It rises when a direction
  leads uphill or allows only a short step, and falls after long ones.
- Dual regularisation lets a violated row stay partly so at a price, if it is curved or reads other
  players, since linearised rows may contradict each other.
- Far from a solution, the curvature of rows that are concave for their holders is left out, as that
  of collision constraints.
"""
