"""Choosing eliminations: a ladder from the cheapest that should work to the safest."""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.patterns import diagonal_matrix, magnitudes, squares
from sparsegnep.newton.augmented import Augmented, Elimination
from sparsegnep.newton.factorization import TINY, Context, Kind
from sparsegnep.newton.fill import predict_fill
from sparsegnep.newton.matrix import FullAssembly, NewtonMatrix
from sparsegnep.newton.multigrid import is_laplacian_like
from sparsegnep.newton.primal import Primal, added_entries
from sparsegnep.newton.reduced import ReducedDirect
from sparsegnep.newton.reduced_krylov import ReducedKrylov
from sparsegnep.newton.structure import Structure

# A rung is "elimination/variant", or DIRECT for the best factorisation, chosen when reached.
DIRECT = "direct"
CORE = "reduced/core"
PIVOTED = "augmented/pivoted"
STIFFENED = "augmented/stiffened"  # like "symmetric", with the regularisation that LDLᵀ can rely on
# A Krylov solve costs about as much as a factorisation with this many operations.
KRYLOV_FLOPS_PER_UNKNOWN, KRYLOV_FLOPS_OVERHEAD = 600, 1e7
UNPLANNED = 2500  # unknowns up to which a prediction costs as much as several steps
LU_PENALTY = 3  # SuperLU against LDLᵀ


def has_symmetric_curvature(matrix: NewtonMatrix, structure: Structure, skew: float) -> bool:
    """Whether S has no negative diagonal and, relative to it, a skew part below `skew`."""
    diagonal = matrix.S.diagonal()
    if structure.diagonal or (diagonal < 0).any():
        return bool((diagonal >= 0).all())
    ones = np.ones(len(diagonal))
    return bool((magnitudes(matrix.S - matrix.S.T) @ ones <= 2 * skew * diagonal).all())


def is_nearly_symmetric(matrix: NewtonMatrix, structure: Structure) -> bool:
    """Whether the factor of a symmetric neighbour should be a good preconditioner."""
    if matrix.G is not matrix.Et or not has_symmetric_curvature(matrix, structure, 0.05):
        return False
    if not matrix.shape[2]:
        return True
    ones = np.ones(matrix.shape[0])
    overlap = matrix.B.multiply(matrix.U.T) @ ones
    B, U = squares(matrix.B), squares(matrix.U)
    return bool((overlap >= 0.85 * np.sqrt((B @ ones) * (U.T @ ones))).all())


def _lacks_reduced_system(matrix: NewtonMatrix, structure: Structure) -> bool:
    """Singular own blocks, or many coupling equalities, make M too ill-conditioned to use."""
    equalities = (matrix.slack[structure.coupling_rows] == 0).sum()
    return bool(equalities > 50 or structure.has_singular_blocks(matrix))


def _reduced_flops(matrix: NewtonMatrix, structure: Structure) -> float:
    """The predicted cost of forming and factoring M."""
    if not structure.separable or _lacks_reduced_system(matrix, structure):
        return np.inf
    size = sum(matrix.shape)
    if not structure.n_coupling:
        return size
    columns = structure.incidence(structure.coupling_columns(matrix))
    counts = np.diff(columns.indptr).astype(float)
    explicit = structure.diagonal and not structure.own_rows.size
    forming = 30 * (counts @ counts) + (0 if explicit else 100 * counts.max() * size)
    if forming > 10 * KRYLOV_FLOPS_PER_UNKNOWN * size:
        return float(forming + float(structure.n_coupling) ** 3 / 3)
    rows = structure.incidence(structure.transposed_rows(matrix))
    return float(forming + predict_fill((rows.T @ columns).tocsc()).flops)


def _has_narrow_factor(structure: Structure) -> bool:
    """Whether players and coupling rows are so small that no column of a factor can be long."""
    largest = int(np.bincount(structure.player).max())
    return structure.separable and largest + structure.n_coupling <= 200


def _best_direct(
    matrix: NewtonMatrix, structure: Structure, elimination: str, reduced_flops: float | None = None
) -> tuple[str, float]:
    """The direct elimination with the least predicted work, and that work."""
    size = sum(matrix.shape)
    if size <= TINY and elimination == "auto":
        return "augmented/general", 0.0
    variant = "symmetric" if is_nearly_symmetric(matrix, structure) else "general"
    if elimination != "auto":
        return f"{elimination}/{variant}", 0.0
    if size <= UNPLANNED and _has_narrow_factor(structure):
        stiffen = variant == "symmetric" and _lacks_reduced_system(matrix, structure)
        return STIFFENED if stiffen else f"augmented/{variant}", 0.0
    reduced = _reduced_flops(matrix, structure) if reduced_flops is None else reduced_flops
    if reduced <= KRYLOV_FLOPS_PER_UNKNOWN * size and size > 5000:
        return f"reduced/{variant}", reduced
    whole = predict_fill(FullAssembly(matrix).pattern).flops * (
        1 if variant == "symmetric" else LU_PENALTY
    )
    # With own rows the graph is nearly a forest, for which the prediction is far too high.
    if reduced * (30 if structure.own_rows.size else 1) < whole and size > 5000:
        return f"reduced/{variant}", reduced
    # A fill-reducing ordering eliminates short rows first anyway. Doing so beforehand
    # leaves a definite matrix, unless equalities make it ill-conditioned.
    has_equalities = (matrix.slack == 0).sum() > 50
    if not (structure.separable or has_equalities) and added_entries(matrix) <= 2 * matrix.S.nnz:
        return f"primal/{variant}", whole
    if variant == "symmetric" and structure.separable and np.isinf(reduced):
        return STIFFENED, whole
    return f"augmented/{variant}", whole


def _krylov_rungs(matrix: NewtonMatrix, structure: Structure, elimination: str) -> list[str]:
    if elimination == "reduced" or (elimination == "auto" and structure.separable):
        return ["reduced/krylov"] + ([CORE] if structure.n_coupling else [])
    condensable = added_entries(matrix) <= 10 * (matrix.S.nnz + matrix.shape[0])
    if elimination == "primal" or (
        elimination == "auto" and condensable and is_laplacian_like(matrix.S)
    ):
        return ["primal/multigrid"]
    return ["augmented/diagonal"] + (["primal/multigrid"] if condensable else [])


def _is_diagonally_dominant(matrix: NewtonMatrix) -> bool:
    """Whether the diagonal is so good a preconditioner that no factorisation can compete."""
    diagonal = matrix.S.diagonal()
    others = magnitudes(matrix.S) @ np.ones(len(diagonal)) - np.abs(diagonal)
    if not (diagonal > 0).all():
        return False
    typical, worst = np.quantile(others / diagonal, [0.5, 0.99])
    return bool(typical < 0.8 and worst < 3)


def plan(matrix: NewtonMatrix, structure: Structure, mode: str, elimination: str) -> list[str]:
    """The ladder for `mode`: "auto", "direct" or "krylov"."""
    size = sum(matrix.shape)
    if mode == "krylov":
        return [*_krylov_rungs(matrix, structure, elimination), DIRECT]
    if mode == "direct":
        return direct_rungs(matrix, structure, elimination)
    affordable = KRYLOV_FLOPS_PER_UNKNOWN * size + KRYLOV_FLOPS_OVERHEAD
    krylov = [*_krylov_rungs(matrix, structure, elimination), DIRECT]
    reduced = None
    if size > UNPLANNED:
        reduced = _reduced_flops(matrix, structure)
        if structure.separable and np.isinf(reduced):
            affordable *= 10_000  # Krylov has nothing to work with
        elif (
            structure.separable
            and reduced > affordable
            and size > 5000
            and size > 15 * structure.n_coupling
        ) or (not structure.separable and _is_diagonally_dominant(matrix)):
            return krylov
    rung, flops = _best_direct(matrix, structure, "auto", reduced)
    if flops > affordable:
        return krylov
    if elimination != "auto":
        return direct_rungs(matrix, structure, elimination)
    return _with_fallbacks(rung)


def direct_rungs(matrix: NewtonMatrix, structure: Structure, elimination: str) -> list[str]:
    """The best factorisation, followed by safer ones."""
    return _with_fallbacks(_best_direct(matrix, structure, elimination)[0])


def _with_fallbacks(rung: str) -> list[str]:
    following = {
        "primal/symmetric": "primal/general",
        "reduced/symmetric": "augmented/symmetric",
        "augmented/symmetric": STIFFENED,
    }
    return [rung, *_with_fallbacks(following[rung])] if rung in following else [rung, PIVOTED]


class DiagonalCurvature:
    """Preconditions with the game whose S is replaced by its diagonal."""

    iterations, patience, exhausted = 0, 100, False
    name = "krylov, augmented, gmres with diagonal curvature"

    def __init__(self, matrix: NewtonMatrix, structure: Structure, context: Context) -> None:
        simple = self._simplified(matrix)
        simple_structure = Structure(simple, structure.player)
        rung = _best_direct(simple, simple_structure, "auto")[0]
        self._inner = build(rung, simple, simple_structure, context)

    @staticmethod
    def _simplified(matrix: NewtonMatrix) -> NewtonMatrix:
        diagonal = np.abs(matrix.S.diagonal())
        others = magnitudes(matrix.S) @ np.ones(len(diagonal))
        return replace(matrix, S=diagonal_matrix(np.where(diagonal > 0, diagonal, others)))

    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None:
        self._inner.factor(self._simplified(matrix), weights)

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        return self._inner.solve(rhs, tolerance)


def build(rung: str, matrix: NewtonMatrix, structure: Structure, context: Context) -> Elimination:
    """The elimination that a rung names."""
    elimination, variant = rung.split("/")
    if elimination == "primal":
        return Primal(matrix, variant, context)
    if elimination == "reduced":
        symmetric = has_symmetric_curvature(matrix, structure, 1e-12)
        blocks: Kind = "quasidefinite" if symmetric else "general"
        if variant in ("krylov", "core"):
            return ReducedKrylov(matrix, structure, blocks, context, core=variant == "core")
        return ReducedDirect(matrix, structure, blocks, context)
    if variant == "diagonal":
        return DiagonalCurvature(matrix, structure, context)
    kinds: dict[str, Kind] = {"general": "general", "pivoted": "pivoted"}
    return Augmented(matrix, kinds.get(variant, "quasidefinite"), context)
