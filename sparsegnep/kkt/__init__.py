"""The Newton system: its forms, the choice among them, and solves to a stated residual. Private.

A small system is factored. A larger one is ordered, which gives the factor's exact flops, unless
the expected Krylov products cost little more than that count. Only the augmented form is
chosen for a factor: a fill-reducing order does all that the other two forms would. On ranks, that
factor stops at the interface, whose Schur complement they add up.

After a miss, Krylov solves get a stronger preconditioner and then factors. A factor gets more
regularisation, or less if that caused the miss, and then pivoting. A miss that is only rounding
error brings no factor that costs more than all steps so far. Solves are more exact than δ_k asks,
since rough steps become short where many variables cost the same.
"""
