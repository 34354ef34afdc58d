"""For games with states: every player's part, and its multiplier, obey one operator L.

If all players valued the states alike, their multipliers would differ only by known vectors, and
one *pooled* state and multiplier would do. That smaller system is factored. Solves with L then
give each player's own part and multiplier, and GMRES removes what the valuations differ by. Under
a differential operator that remainder is smooth, so a finer grid needs no more products.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from sparsegnep.annotations import TINY, Sparse, Vector
from sparsegnep.kkt.form import PRODUCTS, Form
from sparsegnep.kkt.matrix import MatrixPatterns, NewtonMatrix
from sparsegnep.linalg.analysis import Context
from sparsegnep.linalg.factorization import Factorization
from sparsegnep.linalg.libraries import SuperLU
from sparsegnep.linalg.work import PASSES
from sparsegnep.problem.patterns import compact, magnitudes, scaled, squares, with_values


def suits_pooling(matrix: NewtonMatrix) -> bool:
    """A player's effect on a price may be all its curvature, and pooling many would lose it."""
    states = matrix.states
    if states is None or not states.of_players.size:
        return False
    holders = int(np.bincount(states.entry).max())
    if holders * states.size > PASSES * len(states.parts):  # each solve would be mostly of zeros
        return False
    lengths = np.diff(matrix.Et[states.rows][:, states.parts].indptr)
    if (lengths != lengths[-states.size :][states.entry]).any():  # a copy lacks what is upstream
        return False
    decisions = np.ones(matrix.shape[0])
    decisions[states.parts] = 0.0
    follows_states = magnitudes(matrix.B) @ (1 - decisions) > 0
    has_price = decisions @ with_values(matrix.U, np.ones(matrix.U.nnz)) @ follows_states > 0
    return holders <= states.size or not has_price


def _pooling(size: int, places: Vector, entry: Vector, weights: Vector) -> Sparse:
    """Keeps what is not at these places, and then adds those up by entry."""
    others = np.delete(np.arange(size), places)
    rows = np.append(np.arange(len(others)), len(others) + entry)
    values = np.append(np.ones(len(others)), weights)
    matrix = sparse.csr_array((values, (rows, np.append(others, places % size))))
    matrix.eliminate_zeros()
    return compact(matrix)


class _Operator:
    """Solves with each holder's copy of L, diag(row_scale) L diag(unit), by one factor."""

    def __init__(self, matrix: NewtonMatrix, context: Context) -> None:
        assert matrix.states is not None
        self._states, self._context, self._L = matrix.states, context, None
        entry, order = matrix.states.entry, np.argsort(matrix.states.entry, kind="stable")
        self._holder = np.empty(len(entry), dtype=int)  # counted within each entry
        self._holder[order] = np.arange(len(entry)) - np.searchsorted(entry[order], entry[order])

    def factor(self, matrix: NewtonMatrix) -> None:
        states, last = self._states, slice(-self._states.size, None)
        self.unit = (
            np.ones(len(states.parts)) if matrix.x_unit is None else matrix.x_unit[states.parts]
        )
        copies = scaled(matrix.Et[states.rows][:, states.parts], None, 1 / self.unit)
        lengths = np.maximum(magnitudes(copies) @ np.ones(len(self.unit)), TINY)
        self.row_scale = lengths / lengths[last][states.entry]
        L = compact(copies[last, last].tocsc())
        if self._L is None or (L != self._L).nnz:
            if self._L is None:
                needed = Factorization("pivoted", self._context).analyse(L).library_bytes
                self._context.resources.require_memory(needed, "the factor of the states' equation")
            self._L, self._factor = L, SuperLU(pivot=True)
            self._factor.factor(L)

    def _solve(self, rhs: Vector, transposed: bool) -> Vector:
        columns = np.zeros((self._states.size, self._holder.max() + 1), order="F")
        columns[self._states.entry, self._holder] = rhs
        return self._factor.solve_many(columns, transposed)[self._states.entry, self._holder]

    def parts(self, rhs: Vector) -> Vector:
        return np.asarray(self._solve(rhs / self.row_scale, False) / self.unit)

    def multipliers(self, rhs: Vector) -> Vector:
        return np.asarray(self._solve(rhs / self.unit, True) / self.row_scale)


class SharedOperator(Form):
    """`plan` gives the direct form for a pooled matrix and its variables' players."""

    patience = PRODUCTS

    def __init__(
        self,
        matrix: NewtonMatrix,
        player: Vector,
        context: Context,
        plan: Callable[[NewtonMatrix, Vector], Form],
    ) -> None:
        assert matrix.states is not None
        self._states, self._operator, self._plan = matrix.states, _Operator(matrix, context), plan
        others = np.delete(player, matrix.states.parts)
        self._player = np.append(others, np.full(matrix.states.size, player[-1] + 1))
        self._patterns = MatrixPatterns()
        self._planned: tuple[int, ...] = ()
        self._pool(matrix)

    @property
    def name(self) -> str:
        return f"krylov, shared operator, gmres with {self._inner.name.partition(', ')[2]}"

    def _shares(self, matrix: NewtonMatrix) -> Vector:
        """Each part's weight in the pooled valuation. The remainder's is that of price takers."""
        states = self._states
        common = matrix.Et[states.common_rows]
        has_takers = common.nnz > common[:, states.remainder].nnz
        counts = np.ones(len(states.parts))
        counts[-states.size :] = has_takers | (np.bincount(states.entry) == 1)
        return np.asarray(counts / np.bincount(states.entry, counts)[states.entry])

    def _pool(self, matrix: NewtonMatrix) -> NewtonMatrix:
        self._operator.factor(matrix)
        (n, rows, _), states, unit = matrix.shape, self._states, self._operator.unit
        shares, last = self._shares(matrix), slice(-states.size, None)
        self._of_x = _pooling(n, states.parts, states.entry, shares / unit)
        self._of_rows = _pooling(rows, states.rows, states.entry, 1 / self._operator.row_scale)
        # All else reads the parts only through their sum, so the remainder can stand for it.
        whole = np.append(np.zeros(len(states.of_players)), 1 / unit[last])
        self._to_x = _pooling(n, states.parts, states.entry, whole).T.tocsr()
        S, G = self._of_x @ matrix.S @ self._to_x, self._of_rows @ matrix.G @ self._to_x
        U, Gy, B = self._of_x @ matrix.U, self._of_rows @ matrix.Gy, matrix.B @ self._to_x
        if not self._planned:
            single = np.diff(B.indptr) <= 1  # such as the states, which are variables now
            read = np.isin(np.arange(len(single)), np.append(matrix.U.indices, matrix.Gy.indices))
            self._inlined, self._kept = single & read, ~single & read
        inlined, kept = self._inlined, self._kept
        blocks = {
            "S": S + U[:, inlined] @ B[inlined],
            "G": G + Gy[:, inlined] @ B[inlined],
            "U": U[:, kept],
            "Gy": Gy[:, kept],
            "B": B[kept],
        }
        if matrix.Et is not matrix.G:
            blocks["Et"] = self._of_rows @ matrix.Et @ self._of_x.T
        blocks = {name: compact(block.tocsr().sorted_indices()) for name, block in blocks.items()}
        blocks.setdefault("Et", blocks["G"])
        slack = matrix.slack.copy()
        slack[states.rows] *= shares > 0
        pooled = NewtonMatrix(
            **blocks,
            barrier=squares(self._of_x) @ matrix.barrier,
            slack=squares(self._of_rows) @ slack,
        )
        pooled, versions = self._patterns.fit(pooled), self._patterns.version
        if versions != self._planned:
            self._inner, self._planned = self._plan(pooled, self._player), versions
        return pooled

    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None:
        self._matrix, pooled = matrix, self._pool(matrix)
        self._inner.factor(pooled, np.ones(sum(pooled.shape[:2])))

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        matrix, states, operator = self._matrix, self._states, self._operator
        n, parts, rows, size = matrix.shape[0], states.parts, states.rows, self._to_x.shape[1]
        top, bottom, known = rhs[:n], rhs[n:], np.zeros(matrix.shape[1])
        mean = (self._of_x @ top)[-states.size :]
        known[rows] = operator.multipliers(top[parts] - operator.unit * mean[states.entry])
        pooled = np.append(self._of_x @ (top - matrix.E @ known), self._of_rows @ bottom)
        pooled = self._inner.solve(pooled, tolerance)
        dx, dv = self._to_x @ pooled[:size], self._of_rows.T @ pooled[size:]
        dx[parts] = dv[rows] = 0.0
        dx[parts] = operator.parts((bottom - matrix.G @ dx)[rows])
        dv[rows] = operator.multipliers((rhs - matrix.apply(np.append(dx, dv)))[parts])
        return np.append(dx, dv)
