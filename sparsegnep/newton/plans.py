"""Choosing eliminations: a ladder from the cheapest that should work to the safest."""

from dataclasses import replace
from enum import StrEnum
from functools import partial

import numpy as np

from sparsegnep.annotations import MANY_ROUNDINGS, Vector
from sparsegnep.newton.backends.cholmod import cholmod_problem
from sparsegnep.newton.backends.factorization import DENSE_ROWS, Context, Kind
from sparsegnep.newton.backends.fill import predict_fill
from sparsegnep.newton.eliminations.augmented import PRECONDITIONED_STEPS, Augmented, Elimination
from sparsegnep.newton.eliminations.condensed import CACHED_ROWS, Condensed
from sparsegnep.newton.eliminations.primal import Primal, added_entries
from sparsegnep.newton.eliminations.reduced import ReducedDirect
from sparsegnep.newton.eliminations.reduced_krylov import ReducedKrylov
from sparsegnep.newton.eliminations.shared_operator import SharedOperator
from sparsegnep.newton.krylov.multigrid import is_laplacian_like
from sparsegnep.newton.matrix import FullAssembly, NewtonMatrix
from sparsegnep.newton.structure import Structure
from sparsegnep.problem.patterns import (
    diagonal_matrix,
    magnitudes,
    same_arrays,
    squares,
    transposed,
    with_values,
)


class Rung(StrEnum):
    """One way to solve, as "elimination/variant"."""

    DIRECT = "direct"  # the best factorisation, chosen when it is reached
    AUGMENTED_SYMMETRIC = "augmented/symmetric"
    STIFFENED = "augmented/stiffened"  # the same, with a regularisation that LDLᵀ can rely on
    AUGMENTED_GENERAL = "augmented/general"
    PIVOTED = "augmented/pivoted"
    DIAGONAL = "augmented/diagonal"
    PRIMAL_SYMMETRIC = "primal/symmetric"
    PRIMAL_GENERAL = "primal/general"
    MULTIGRID = "primal/multigrid"
    REDUCED_SYMMETRIC = "reduced/symmetric"
    REDUCED_GENERAL = "reduced/general"
    REDUCED_PIVOTED = "reduced/pivoted"
    KRYLOV = "reduced/krylov"
    CORE = "reduced/core"
    SHARED_OPERATOR = "pooled/planned"
    SHARED_PIVOTED = "pooled/pivoted"


_POOLED = (Rung.SHARED_OPERATOR, Rung.SHARED_PIVOTED)
ITERATIVE = (Rung.DIAGONAL, Rung.MULTIGRID, Rung.KRYLOV, Rung.CORE, *_POOLED)
_FACTORIZATIONS = {  # by elimination: for a general matrix, and for a nearly symmetric one
    "augmented": (Rung.AUGMENTED_GENERAL, Rung.AUGMENTED_SYMMETRIC),
    "primal": (Rung.PRIMAL_GENERAL, Rung.PRIMAL_SYMMETRIC),
    "reduced": (Rung.REDUCED_GENERAL, Rung.REDUCED_SYMMETRIC),
}
_ON_RANKS = (Rung.REDUCED_GENERAL, Rung.REDUCED_PIVOTED)
_SAFER = {
    Rung.PRIMAL_SYMMETRIC: Rung.PRIMAL_GENERAL,
    Rung.REDUCED_SYMMETRIC: Rung.AUGMENTED_SYMMETRIC,
    Rung.AUGMENTED_SYMMETRIC: Rung.STIFFENED,
}

# A Krylov solve costs about as much as a factorisation with this many operations.
KRYLOV_FLOPS_PER_UNKNOWN, KRYLOV_FLOPS_OVERHEAD = 600, 1e7
SURELY_DEARER = 10  # times that: forming M is then so dear that its fill need not be predicted
UNPLANNED = 2500  # unknowns up to which a prediction costs as much as several steps
LU_PENALTY = 3  # SuperLU against LDLᵀ
REDUCED_FROM = 5000  # unknowns below which Python's overhead in the reduced system outweighs it
UNKNOWNS_PER_COUPLING_ROW = 15  # from which Krylov products beat M, without predicting its fill
MANY_EQUALITIES = 50  # more leave M, and the matrix on x, too ill-conditioned to use
NARROW = 200  # the longest column for which any factorisation is cheap
NEARLY_SYMMETRIC = 0.05  # the skew part of S, over its diagonal, that a few refinements remove
NEARLY_PARALLEL = 0.85  # the same, as the cosine between a column of U and its row of B
FLOPS_PER_PRODUCT, FLOPS_PER_SOLVED_ENTRY = 30, 100  # in forming M, as times against LDLᵀ
FOREST_OVERESTIMATE = 30  # with own rows the graph is nearly a forest, whose fill is overrated
HOPELESS_KRYLOV = 10_000  # how much more a factorisation may cost where there is no M to solve
DEAR = 2e9  # operations, or about two seconds, in one simplicial factorisation
UNEVEN = 10  # times the parts of the states: the most entries x holders that one array may hold
CONDENSABLE = 10  # by how much eliminating the rows may enlarge S for multigrid
DOMINANT, PERCENTILES = (0.8, 3), (50, 99)  # off-diagonal over diagonal sums, in so many rows


def has_symmetric_curvature(matrix: NewtonMatrix, structure: Structure, skew: float) -> bool:
    """Whether the skew part of S is below `skew` of its diagonal."""
    if structure.diagonal:
        return True
    ones = np.ones(matrix.shape[0])
    allowed = 2 * skew * np.abs(matrix.S.diagonal()) + MANY_ROUNDINGS * magnitudes(matrix.S) @ ones
    return bool((magnitudes(matrix.S - transposed(matrix.S)) @ ones <= allowed).all())


def is_nearly_symmetric(matrix: NewtonMatrix, structure: Structure) -> bool:
    """Whether the factor of a symmetric neighbour should be a good preconditioner."""
    if matrix.G is not matrix.Et or not has_symmetric_curvature(
        matrix, structure, NEARLY_SYMMETRIC
    ):
        return False
    if not matrix.shape[2]:
        return True
    ones = np.ones(matrix.shape[0])
    overlap = matrix.B.multiply(transposed(matrix.U)) @ ones
    B, U = squares(matrix.B), squares(matrix.U)
    return bool((overlap >= NEARLY_PARALLEL * np.sqrt((B @ ones) * (transposed(U) @ ones))).all())


def _lacks_reduced_system(matrix: NewtonMatrix, structure: Structure) -> bool:
    """Singular own blocks, or many coupling equalities, make M too ill-conditioned to use."""
    equalities = (matrix.slack[structure.coupling_rows] == 0).sum()
    return bool(equalities > MANY_EQUALITIES or structure.has_singular_blocks(matrix))


def _reduced_flops(matrix: NewtonMatrix, structure: Structure) -> float:
    """The predicted cost of forming and factoring M."""
    if not structure.separable or _lacks_reduced_system(matrix, structure):
        return np.inf
    return _forming_flops(matrix, structure)


def _forming_flops(matrix: NewtonMatrix, structure: Structure) -> float:
    """The same, however M is conditioned."""
    size = sum(matrix.shape)
    if not structure.n_coupling:
        return size
    columns = structure.incidence(structure.coupling_columns(matrix))
    counts = np.diff(columns.indptr).astype(float)
    explicit = structure.diagonal and not structure.own_rows.size
    forming = FLOPS_PER_PRODUCT * (counts @ counts)
    if not explicit:
        forming += FLOPS_PER_SOLVED_ENTRY * counts.max() * size
    if forming > SURELY_DEARER * KRYLOV_FLOPS_PER_UNKNOWN * size:
        return float(forming + float(structure.n_coupling) ** 3 / 3)
    rows = structure.incidence(structure.transposed_rows(matrix))
    return float(forming + predict_fill((transposed(rows) @ columns).tocsc()).flops)


def _whole_flops(matrix: NewtonMatrix, structure: Structure, symmetric: bool) -> float:
    """The predicted cost of factoring the whole matrix."""
    if symmetric and (condensation := structure.condensation(matrix)):
        return condensation.fill.flops
    return predict_fill(FullAssembly(matrix).pattern).flops * (1 if symmetric else LU_PENALTY)


def _is_cheap_when_condensed(matrix: NewtonMatrix, structure: Structure) -> bool:
    """With many coupling rows M is hardly smaller, so that its cost need not be predicted."""
    size = sum(matrix.shape)
    if not structure.diagonal or size > UNKNOWNS_PER_COUPLING_ROW * structure.n_coupling:
        return False
    if size <= CACHED_ROWS or structure.network or _lacks_reduced_system(matrix, structure):
        return False
    if not (is_nearly_symmetric(matrix, structure) and structure.condensation(matrix)):
        return False
    return _whole_flops(matrix, structure, True) <= KRYLOV_FLOPS_PER_UNKNOWN * size


def _has_narrow_factor(structure: Structure) -> bool:
    """Whether players and coupling rows are so small that no column of a factor can be long."""
    largest = int(np.bincount(structure.player).max())
    return structure.separable and largest + structure.n_coupling <= NARROW


def _is_like_a_program(matrix: NewtonMatrix, structure: Structure) -> bool:
    """Whether most costs are linear, with no M of aggregates to make up for that."""
    curved = int(np.count_nonzero(matrix.S.diagonal()))
    if matrix.shape[2] and structure.separable:
        return False
    return 2 * curved < matrix.shape[0] and not structure.has_shared_flows


def _definite_form(matrix: NewtonMatrix, structure: Structure) -> Rung | None:
    """Where many equalities fill LDLᵀ in, dense Cholesky kernels are worth some digits."""
    if matrix.shape[2] or (matrix.slack == 0).sum() <= MANY_EQUALITIES or cholmod_problem():
        return None
    if structure.diagonal:
        # Where own rows abound, the fill is overrated and M is no help.
        applies = 3 * structure.n_coupling > matrix.shape[1]
        applies = applies and not structure.has_singular_blocks(matrix)
    else:
        applies = added_entries(matrix) <= 2 * matrix.S.nnz
    if not applies or (whole := _whole_flops(matrix, structure, True)) < DEAR:
        return None
    if structure.diagonal and _forming_flops(matrix, structure) > whole:
        return None
    return Rung.REDUCED_SYMMETRIC if structure.diagonal else Rung.PRIMAL_SYMMETRIC


def _best_direct(
    matrix: NewtonMatrix, structure: Structure, elimination: str, reduced_flops: float | None = None
) -> tuple[Rung, float]:
    """The direct elimination with the least predicted work, and that work."""
    size = sum(matrix.shape)
    if size <= DENSE_ROWS and elimination == "auto":
        return Rung.AUGMENTED_GENERAL, 0.0
    symmetric = is_nearly_symmetric(matrix, structure)
    rungs = {name: pair[symmetric] for name, pair in _FACTORIZATIONS.items()}
    if elimination != "auto":
        return rungs[elimination], 0.0
    if size <= UNPLANNED and _has_narrow_factor(structure):
        stiffen = symmetric and _lacks_reduced_system(matrix, structure)
        return Rung.STIFFENED if stiffen else rungs["augmented"], 0.0
    if symmetric and size > UNPLANNED and (rung := _definite_form(matrix, structure)):
        return rung, 0.0
    reduced = _reduced_flops(matrix, structure) if reduced_flops is None else reduced_flops
    if reduced <= KRYLOV_FLOPS_PER_UNKNOWN * size and size > REDUCED_FROM:
        return rungs["reduced"], reduced
    whole = _whole_flops(matrix, structure, symmetric)
    margin = FOREST_OVERESTIMATE if structure.own_rows.size else 1
    if margin * reduced < whole and size > REDUCED_FROM:
        return rungs["reduced"], reduced
    # A fill-reducing ordering eliminates short rows first anyway. Doing so beforehand
    # leaves a definite matrix, unless equalities make it ill-conditioned.
    has_equalities = (matrix.slack == 0).sum() > MANY_EQUALITIES
    if not (structure.separable or has_equalities) and added_entries(matrix) <= 2 * matrix.S.nnz:
        return rungs["primal"], whole
    if symmetric and structure.separable and np.isinf(reduced):
        return Rung.STIFFENED, whole
    return rungs["augmented"], whole


def _krylov_rungs(matrix: NewtonMatrix, structure: Structure, elimination: str) -> list[Rung]:
    if elimination == "reduced" or (elimination == "auto" and structure.separable):
        if structure.has_shared_flows:  # a diagonal would not last a step
            return [Rung.CORE]
        return [Rung.KRYLOV] + ([Rung.CORE] if structure.n_coupling else [])
    condensable = added_entries(matrix) <= CONDENSABLE * (matrix.S.nnz + matrix.shape[0])
    if elimination == "primal" or (
        elimination == "auto" and condensable and is_laplacian_like(matrix.S)
    ):
        return [Rung.MULTIGRID]
    return [Rung.DIAGONAL] + ([Rung.MULTIGRID] if condensable else [])


def _is_diagonally_dominant(matrix: NewtonMatrix) -> bool:
    """Whether the diagonal is so good a preconditioner that no factorisation can compete."""
    diagonal = matrix.S.diagonal()
    others = magnitudes(matrix.S) @ np.ones(len(diagonal)) - np.abs(diagonal)
    if not (diagonal > 0).all():
        return False
    return bool((np.percentile(others / diagonal, PERCENTILES) < DOMINANT).all())


def _suits_pooling(matrix: NewtonMatrix) -> bool:
    """A player's effect on a price may be all its curvature, and pooling many would lose it."""
    states = matrix.states
    if states is None or not states.of_players.size:
        return False
    holders = int(np.bincount(states.entry).max())
    if holders * states.size > UNEVEN * len(states.parts):
        return False
    decisions = np.ones(matrix.shape[0])
    decisions[states.parts] = 0.0
    follows_states = magnitudes(matrix.B) @ (1 - decisions) > 0
    has_price = decisions @ with_values(matrix.U, np.ones(matrix.U.nnz)) @ follows_states > 0
    return holders <= states.size or not has_price


def _plan_on_ranks(matrix: NewtonMatrix, structure: Structure, mode: str) -> list[Rung]:
    """Only the reduced system leaves each rank's blocks where they are."""
    across = structure.across
    if mode == "direct" or not structure.n_coupling:
        return [*_ON_RANKS]
    krylov = [Rung.KRYLOV] * (not structure.has_shared_flows) + [Rung.CORE] * bool(
        structure.network
    )
    if mode == "auto":
        size = matrix.across_unknowns.size(sum(matrix.shape[:2]))
        flops = across.added(int(_forming_flops(matrix, structure)))
        suits_krylov = bool(structure.network) or (
            structure.separable and size > UNKNOWNS_PER_COUPLING_ROW * structure.n_coupling
        )
        if flops <= KRYLOV_FLOPS_PER_UNKNOWN * size + KRYLOV_FLOPS_OVERHEAD or not suits_krylov:
            return [*_ON_RANKS]
    return [*krylov, Rung.DIRECT]


def plan(matrix: NewtonMatrix, structure: Structure, mode: str, elimination: str) -> list[Rung]:
    """The ladder for `mode`: "auto", "direct" or "krylov"."""
    if structure.across.is_split:
        return _plan_on_ranks(matrix, structure, mode)
    size = sum(matrix.shape)
    asked = mode == "krylov" or (mode == "auto" and size > UNPLANNED)
    if asked and elimination == "auto" and _suits_pooling(matrix):
        return [*_POOLED, Rung.DIRECT]
    if mode == "krylov":
        return [*_krylov_rungs(matrix, structure, elimination), Rung.DIRECT]
    if mode == "direct":
        return direct_rungs(matrix, structure, elimination)
    if elimination == "auto" and _is_cheap_when_condensed(matrix, structure):
        return _with_fallbacks(Rung.AUGMENTED_SYMMETRIC)
    affordable = KRYLOV_FLOPS_PER_UNKNOWN * size + KRYLOV_FLOPS_OVERHEAD
    krylov = [*_krylov_rungs(matrix, structure, elimination), Rung.DIRECT]
    reduced = None
    if _is_like_a_program(matrix, structure):
        affordable *= HOPELESS_KRYLOV
    elif size > UNPLANNED:
        reduced = _reduced_flops(matrix, structure)
        if structure.separable and np.isinf(reduced):
            affordable *= HOPELESS_KRYLOV
        elif (
            structure.separable
            and reduced > affordable
            and size > REDUCED_FROM
            and size > UNKNOWNS_PER_COUPLING_ROW * structure.n_coupling
        ) or (not structure.separable and _is_diagonally_dominant(matrix)):
            return krylov
    rung, flops = _best_direct(matrix, structure, "auto", reduced)
    if flops > affordable:
        return krylov
    if elimination != "auto":
        return direct_rungs(matrix, structure, elimination)
    return _with_fallbacks(rung)


def direct_rungs(matrix: NewtonMatrix, structure: Structure, elimination: str) -> list[Rung]:
    """The best factorisation, followed by safer ones."""
    if structure.across.is_split:
        return [*_ON_RANKS]
    return _with_fallbacks(_best_direct(matrix, structure, elimination)[0])


def _with_fallbacks(rung: Rung) -> list[Rung]:
    return [rung, *_with_fallbacks(_SAFER[rung])] if rung in _SAFER else [rung, Rung.PIVOTED]


class DiagonalCurvature:
    """Preconditions with the game whose S is replaced by its diagonal."""

    iterations, patience, exhausted = 0, PRECONDITIONED_STEPS, False
    name = "krylov, augmented, gmres with diagonal curvature"

    def __init__(self, matrix: NewtonMatrix, structure: Structure, context: Context) -> None:
        self._read: tuple[Vector, ...] = ()
        self._inner = _direct(False, context, self._simplified(matrix), structure.player)

    def _simplified(self, matrix: NewtonMatrix) -> NewtonMatrix:
        if not same_arrays(self._read, (matrix.S.data,)):
            self._read, diagonal = (matrix.S.data,), np.abs(matrix.S.diagonal())
            others = magnitudes(matrix.S) @ np.ones(len(diagonal))
            self._S = diagonal_matrix(np.where(diagonal > 0, diagonal, others))
        return replace(matrix, S=self._S)

    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None:
        self._inner.factor(self._simplified(matrix), weights)

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        return self._inner.solve(rhs, tolerance)


def _direct(pivot: bool, context: Context, matrix: NewtonMatrix, player: Vector) -> Elimination:
    structure = Structure(matrix, player)
    rung = Rung.PIVOTED if pivot else _best_direct(matrix, structure, "auto")[0]
    return build(rung, matrix, structure, context)


def build(rung: Rung, matrix: NewtonMatrix, structure: Structure, context: Context) -> Elimination:
    """The elimination that a rung names."""
    if rung in (Rung.MULTIGRID, *_FACTORIZATIONS["primal"]):
        iterative, symmetric = rung is Rung.MULTIGRID, rung is Rung.PRIMAL_SYMMETRIC
        return Primal(matrix, context, iterative=iterative, symmetric=symmetric)
    if rung in (Rung.KRYLOV, Rung.CORE, *_FACTORIZATIONS["reduced"]):
        symmetric = has_symmetric_curvature(matrix, structure, MANY_ROUNDINGS)
        blocks: Kind = "quasidefinite" if symmetric else "general"
        if rung in ITERATIVE:
            return ReducedKrylov(matrix, structure, blocks, context, core=rung is Rung.CORE)
        return ReducedDirect(matrix, structure, blocks, context)
    if rung is Rung.REDUCED_PIVOTED:
        return ReducedDirect(matrix, structure, "pivoted", context)
    if rung in _POOLED:
        pivot = rung is Rung.SHARED_PIVOTED
        return SharedOperator(matrix, structure.player, context, partial(_direct, pivot, context))
    if rung is Rung.DIAGONAL:
        return DiagonalCurvature(matrix, structure, context)
    if rung in (Rung.AUGMENTED_SYMMETRIC, Rung.STIFFENED) and (
        condensation := structure.condensation(matrix)
    ):
        return Condensed(condensation, context)
    kinds: dict[Rung, Kind] = {Rung.AUGMENTED_GENERAL: "general", Rung.PIVOTED: "pivoted"}
    return Augmented(matrix, kinds.get(rung, "quasidefinite"), context)
