"""What linear algebra costs. It is counted, never timed, so that runs repeat and resume exactly.

The unit of work is one entry of a sparse product with a vector, which takes about a nanosecond.
"""

FLOPS_PER_ENTRY = 30  # that dense BLAS does in the same time
PASSES = 8  # over the entries of its matrix, which one factorisation or multigrid cycle is worth
PRODUCT_WORK = 3  # per entry of a matrix, for one Krylov iteration with its vector operations
ANALYSIS_WORK = 400  # per entry of a matrix, for AMD and the symbolic factor
DISSECTION_WORK = 2000  # the same for METIS, per entry that is left to it
REGIONS = 16  # into which a network would fall, at the size of one that is counted as a sample
STEPS, SOLVES = 15, 4  # that a game takes, and that each step takes with its matrix
