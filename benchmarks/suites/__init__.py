"""Sets of problems from outside, on which convergence is counted: `make suites`."""
