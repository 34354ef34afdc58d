"""The judge: the only place that says solved, infeasible or no equilibrium.

It sees the problem as it was asked, a point and multipliers, and nothing of how they were found.
"""
