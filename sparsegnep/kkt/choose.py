"""Which plans apply to a matrix, what they cost, and the forms that carry them out."""

from functools import partial

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.workers import CHUNK
from sparsegnep.kkt.augmented import Augmented, is_symmetric
from sparsegnep.kkt.form import FEW_PRODUCTS, MANY_PRODUCTS, Choice, Form, Method, Plan, Plans
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.preconditioners.diagonal import DiagonalCurvature, is_diagonally_dominant
from sparsegnep.kkt.preconditioners.shared_operator import SharedOperator, suits_pooling
from sparsegnep.kkt.preconditioners.superbasic import SuperbasicPreconditioner
from sparsegnep.kkt.primal import Primal, is_sparse_on_x
from sparsegnep.kkt.reduced import ReducedDirect
from sparsegnep.kkt.reduced_krylov import ReducedKrylov, expected_products
from sparsegnep.kkt.regions import least_step_work
from sparsegnep.kkt.schur import Schur
from sparsegnep.kkt.structure import Structure
from sparsegnep.kkt.twins import WithoutTwins
from sparsegnep.linalg.analysis import SMALL_MATRIX, TINY_MATRIX, Context
from sparsegnep.linalg.multigrid import is_laplacian_like
from sparsegnep.linalg.work import ANALYSIS_WORK, PRODUCT_WORK, REGIONS

NEARLY_SYMMETRIC = 0.05  # the skew part, as a share, that a few refinements remove


class Chooser:
    """For the matrices of one pattern. `elimination` is that of Options."""

    def __init__(self, structure: Structure, context: Context, elimination: str) -> None:
        self._structure, self._context = structure, context
        self._elimination = "reduced" if structure.across.is_split else elimination
        self._spared: int | None = None
        self._forms: dict[Plan, Form] = {}

    def is_worth_counting(self, rent: float) -> bool:
        """Whether Krylov solves of this much work would dwarf that of ordering the matrix."""
        return rent > 3 * ANALYSIS_WORK * self._structure.entries

    def product_work(self, plan: Plan, matrix: NewtonMatrix) -> float:
        """That of one Krylov iteration.

        Under the diagonal twins count once, but solves with own equalities outweigh that saving.
        """
        structure = self._structure
        if plan != Plan("reduced", Method.DIAGONAL) or structure.has_own_equalities:
            return structure.product_work
        if self._spared is None:  # entries of B, and as many of U
            twins = structure.twins(matrix)[1]
            self._spared = structure.across.added(int(np.diff(matrix.B.indptr)[twins].sum()))
        return structure.product_work - 2 * PRODUCT_WORK * self._spared

    def first_choice(self, matrix: NewtonMatrix, mode: str, earlier: Choice) -> Choice:
        """The plan to begin with and its fallbacks, for `mode` "auto", "direct" or "krylov".

        Factors that were the `earlier` choice, on a smaller pattern, stay unless they cost double.
        """
        is_small = self._structure.unknowns <= 2 * SMALL_MATRIX
        if mode == "direct" or (mode == "auto" and is_small):
            return Choice(self.direct_plans(matrix))
        krylov, products = self.krylov_plans(matrix)
        rent = products * self.product_work(krylov[0], matrix) if krylov else np.inf
        rent = max(rent, 2 * earlier.price * earlier.is_direct)
        if krylov and (mode == "krylov" or not self.is_worth_counting(self._context.steps * rent)):
            return Choice(krylov)
        direct = self.direct_plans(matrix)
        price = self.step_work(direct[0], matrix, rent) if krylov and rent < np.inf else 0.0
        return Choice(direct if price <= rent else krylov, price=price)

    def direct_plans(self, matrix: NewtonMatrix) -> Plans:
        """The best factorisation, followed by safer ones.

        A fill-reducing order of the augmented system does all that the other eliminations would.
        """
        structure, elimination = self._structure, self._elimination
        pivoted, is_tiny = Plan("augmented", Method.PIVOTED), structure.unknowns <= TINY_MATRIX
        if structure.across.is_split:  # where the augmented form reduces to the interface
            elimination = "augmented"
            if is_tiny:
                return (pivoted,)
        if elimination == "auto" and is_tiny:
            return Plan("augmented", Method.LU), pivoted
        symmetric = is_symmetric(matrix, NEARLY_SYMMETRIC)
        method = Method.LDL if symmetric else Method.LU
        plain, stiff = Plan("augmented", method), Plan("augmented", method, stiff=True)
        if elimination == "auto" and self._context.backend == "cholmod":  # fast only if definite
            is_definite = not structure.is_equality.any() and is_sparse_on_x(matrix)
            elimination = "primal" if is_definite else "augmented"
        if elimination in ("reduced", "primal"):
            return Plan(elimination, method), plain, stiff, pivoted
        if structure.separable and not structure.has_reduced_system(matrix):
            return stiff, pivoted
        return plain, stiff, pivoted

    def krylov_plans(self, matrix: NewtonMatrix) -> tuple[Plans, float]:
        """The preconditioners that apply, weakest first, and the products per step to expect.

        Those are infinite if only a lack of memory would justify trying.
        """
        structure, elimination = self._structure, self._elimination
        if elimination == "auto" and suits_pooling(matrix):
            methods = Method.SHARED_OPERATOR, Method.SHARED_OPERATOR_PIVOTED
            return tuple(Plan("augmented", method) for method in methods), FEW_PRODUCTS
        if elimination == "reduced" or (elimination == "auto" and structure.separable):
            plans = [Plan("reduced", Method.DIAGONAL)] * (not structure.needs_cycles(matrix))
            if structure.whole_coupling and (structure.network or not structure.across.is_split):
                plans.append(Plan("reduced", Method.SUPERBASIC))
            return tuple(plans), expected_products(matrix, structure)
        diagonal, multigrid = Plan("augmented", Method.DIAGONAL), Plan("primal", Method.MULTIGRID)
        on_x = elimination != "augmented" and is_sparse_on_x(matrix)
        if elimination == "primal" or (on_x and is_laplacian_like(matrix.S)):
            return (multigrid,), MANY_PRODUCTS if structure.is_equality.any() else FEW_PRODUCTS
        products = np.inf if matrix.is_mostly_linear() else MANY_PRODUCTS
        plans = [diagonal] + [multigrid] * on_x
        return tuple(plans), FEW_PRODUCTS if is_diagonally_dominant(matrix) else products

    def step_work(self, plan: Plan, matrix: NewtonMatrix, budget: float = np.inf) -> float:
        """The counted work of one step by a direct plan, with its share of the analysis."""
        analysis = ANALYSIS_WORK * self._structure.entries / self._context.steps
        factors = self._form(plan, matrix).step_work(matrix, budget)
        refining = FEW_PRODUCTS * self._structure.product_work
        return factors + refining + analysis

    def sampled_step_work(self, plan: Plan, matrix: NewtonMatrix, budget: float) -> float:
        """Like `step_work`, but first asks whether small regions already show it to be too much.

        They may mislead, so they count only until a step's `budget` would pay for the analysis.
        """
        structure, counting = self._structure, ANALYSIS_WORK * self._structure.entries
        is_large = structure.entries > REGIONS * CHUNK and budget < counting
        if is_large and plan.elimination == "augmented":
            least = least_step_work(matrix, ~structure.is_equality, self._context, plan.method)
            if (least := structure.across.added(int(least))) > 2 * budget:
                return min(least, counting)
        return self.step_work(plan, matrix, budget)

    def preconditioner_work(self, plan: Plan, matrix: NewtonMatrix, budget: float) -> float:
        """The work of a plan's preconditioner in one step, or 0 if that is sure to be modest.

        Only the superbasic variables' factor can fill in as much as that of the whole system.
        """
        if plan.method is not Method.SUPERBASIC or self._structure.network:
            return 0.0
        return SuperbasicPreconditioner(self._structure, self._context).step_work(matrix, budget)

    def chosen(self, plan: Plan, matrix: NewtonMatrix) -> Form:
        """The form for a plan. All others are dropped, with their factors."""
        plan = plan._replace(stiff=False)
        self._forms = {plan: self._forms[plan]} if plan in self._forms else {}
        return self._form(plan, matrix)

    def _form(self, plan: Plan, matrix: NewtonMatrix) -> Form:
        plan = plan._replace(stiff=False)
        if plan not in self._forms:
            self._forms[plan] = _built(plan, matrix, self._structure, self._context)
        return self._forms[plan]


def _built(plan: Plan, matrix: NewtonMatrix, structure: Structure, context: Context) -> Form:
    elimination, method, _ = plan

    def direct(simpler: NewtonMatrix, player: Vector = structure.player) -> Form:
        its_structure = Structure(simpler, player)
        plans = Chooser(its_structure, context, "auto").direct_plans(simpler)
        best = plans[-1 if method is Method.SHARED_OPERATOR_PIVOTED else 0]
        return _built(best, simpler, its_structure, context)

    if plan == Plan("reduced", Method.DIAGONAL) and structure.across.anywhere(
        structure.twins(matrix)[0].size
    ):
        inner = partial(ReducedKrylov, context=context, method=method)
        return WithoutTwins(matrix, structure, inner)
    if elimination == "reduced":
        form = ReducedDirect if plan.is_direct else ReducedKrylov
        return form(matrix, structure, context, method)
    if elimination == "primal":
        return Primal(matrix, context, method)
    if plan.is_direct:
        whole = Schur if structure.across.is_split else Augmented
        return whole(matrix, ~structure.is_equality, context, method)
    if method is Method.DIAGONAL:
        return DiagonalCurvature(matrix, direct)
    return SharedOperator(matrix, structure.player, context, direct)
