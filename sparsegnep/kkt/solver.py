"""Solves with a NewtonMatrix to a stated residual, and changes plans when one misses or is dear.

Krylov solves rent, and a factorisation buys: once a step's products cost more than the counted
factor would, the solver turns to that.
"""

import logging
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from sparsegnep.annotations import MANY_ROUNDINGS, Vector
from sparsegnep.kkt.augmented import is_symmetric
from sparsegnep.kkt.choose import Chooser
from sparsegnep.kkt.form import MANY_PRODUCTS, Choice, Form, Method, Plan, Plans
from sparsegnep.kkt.matrix import MatrixPatterns, NewtonMatrix
from sparsegnep.kkt.refinement import Refinement, Regularization
from sparsegnep.kkt.structure import Structure
from sparsegnep.linalg.analysis import Context
from sparsegnep.linalg.libraries import Singular
from sparsegnep.ranks.across import NONE

log = logging.getLogger(__name__)

BOOSTS = (1.0, 1e2, 1e4)  # of the regularisation, tried in turn before the next plan
# Without pivoting, the two regularisations' product must exceed rounding error. The lower
# levels are tried in a step that the first holds back.
STIFF = (1e-7, 3e-9, 1e-10)
# What such a factor leaves is a proximal term. With so many unknowns, it is refined only down to
# this share of the residual that is required.
LONG, PROXIMAL_SHARE = 10_000, 0.3
# A cycle that costs nothing responds to tolls as 1 / level, and would drown the active rows in M.
FREE_CYCLE = 3e-8


@dataclass(frozen=True)
class _Request:
    matrix: NewtonMatrix
    regularization: Regularization
    weights: Vector


class LinearSolver:
    """Keeps patterns and orderings from one step to the next."""

    _form: Form

    def __init__(self, player: Vector, mode: str, elimination: str, context: Context) -> None:
        self._player, self._mode, self._elimination = player, mode, elimination
        self._context, self._patterns = replace(context, work=[]), MatrixPatterns()
        self._analysed: tuple[int, ...] = ()
        self._template: NewtonMatrix | None = None
        self._request: _Request | None = None
        self._refinement: Refinement | None = None
        self._boost = self._softened = self._products = 0
        self.choice, self.name = Choice(), ""
        self.notes: list[str] = []

    @property
    def is_direct(self) -> bool:
        """Whether the plan in use factors the whole system."""
        return self.choice.is_direct

    @property
    def _plan(self) -> Plan:
        return self.choice.plans[0]

    @property
    def _has_stiff(self) -> bool:
        """Whether the next fallback is a factor with stiff regularisation."""
        return any(plan.stiff for plan in self.choice.plans[1:2])

    @property
    def _is_on_shared_cycles(self) -> bool:
        return self._plan.method is Method.SUPERBASIC and self.structure.has_shared_flows

    @property
    def iterations(self) -> int:
        """Krylov products since `factor`, not counting the refinement of a direct solve."""
        if self.is_direct or self._refinement is None:
            return self._products
        return self._products + self._refinement.iterations

    @property
    def needs_refinement(self) -> bool:
        """Whether the last checked solve with this factor fell short at first."""
        return self._refinement is not None and self._refinement.was_needed

    def analyse(self, matrix: NewtonMatrix) -> NewtonMatrix:
        """Put a matrix on the known patterns, and plan for it if they are new."""
        matrix, versions = self._patterns.fit(matrix), self._patterns.version
        if matrix.across.anywhere(versions != self._analysed):
            self.structure = Structure(matrix, self._player)
            self._chooser = Chooser(self.structure, self._context, self._elimination)
            if (self._analysed and self.choice.price < inf) or not self.choice.plans:
                with self.structure.across.together():
                    self.choice = self._chooser.first_choice(matrix, self._mode, self.choice)
            # The start's projection is factored first, but its values say nothing of the game.
            self._analysed, self._template = versions, matrix
        return matrix

    def factor(self, matrix: NewtonMatrix, regularization: Regularization, weights: Vector) -> None:
        """Factor a regularised matrix; residuals will count by `weights`."""
        self._boost, self._softened, self._products, self._refinement = 0, 0, 0, None
        with self._context.resources.phase("factorization"):
            self._request = _Request(self.analyse(matrix), regularization, weights)
        self._context.work.clear()
        self._factor()

    def release(self) -> None:
        """End a step, and choose the next one's plan by what this one cost."""
        if self._request and self._refinement:
            with self._context.resources.phase("factorization"):
                self._reconsider(self._request.matrix, self._refinement.iterations)
        # The step's vectors would otherwise set the peak memory of the next.
        self._products, self._request, self._refinement = self.iterations, None, None

    def _reconsider(self, matrix: NewtonMatrix, products: int) -> None:
        if self.is_direct:
            self._reconsider_factors(matrix, products)
            return
        spent, reason = self._step_work(), f"took {self.iterations} products"
        self.choice = self.choice._replace(rent=self.choice.rent + spent)
        foreseen = max(self.choice.rent, self._context.steps * spent)
        is_due = self._mode == "auto" and self._chooser.is_worth_counting(foreseen)
        if is_due and self._buy(matrix, spent, reason):
            return
        # Only own equalities pin variables, and so keep the superbasic ones few.
        is_weary = self.iterations > MANY_PRODUCTS and self.structure.has_own_equalities
        is_weary &= self._plan == Plan("reduced", Method.DIAGONAL)
        if is_weary and self._affords_fallback(matrix, self.choice.rent):
            self._fall_back(reason)

    def _reconsider_factors(self, matrix: NewtonMatrix, refinements: int) -> None:
        """Where refinement costs more than LDLᵀ itself, blame the skew, or else tiny pivots."""
        plan, refining = self._plan, 2 * refinements * self.structure.product_work  # with solves
        if plan.method is Method.LDL and refining > self._chooser.step_work(plan, matrix):
            reason = f"took {refinements} refinements"
            if not self._heed_skew(matrix, reason) and self._has_stiff:
                self._fall_back(reason)

    def _affords_fallback(self, matrix: NewtonMatrix, budget: float) -> bool:
        """Whether there is a stronger preconditioner, whose step costs at most the budget."""
        if len(self.choice.plans) == 1:
            return False
        return self._chooser.preconditioner_work(self.choice.plans[1], matrix, budget) <= budget

    def _count_work(self) -> None:
        """That of the step's factors and their solves so far."""
        self._work = self.structure.across.sharing(NONE).sum_later(np.array(self._context.work))

    def _step_work(self) -> float:
        # Finding the superbasic variables or their cycles takes as long as many products.
        finding = MANY_PRODUCTS * bool(self._plan.method is Method.SUPERBASIC)
        assert self._request is not None
        each = self._chooser.product_work(self._plan, self._request.matrix)
        return self._work() + (finding + self.iterations) * each

    def _buy(self, matrix: NewtonMatrix, budget: float, reason: str) -> bool:
        """Turn to factors, unless a step by them costs more than the budget or cannot fit."""
        if self.choice.price > budget or self.choice.price == inf:
            return False
        try:
            with self.structure.across.together():
                plans = self._chooser.direct_plans(matrix)
                price = self._chooser.sampled_step_work(plans[0], matrix, budget)
        except MemoryError:
            plans, price = (), inf
        self.choice = self.choice._replace(price=price)
        return price <= budget and self._switch(plans, reason)

    def turn_to_factors(self, matrix: NewtonMatrix, *, at_any_cost: bool) -> bool:
        """Give up Krylov solves, which have not sufficed; False if that is not possible.

        Unless `at_any_cost`, a step by factors must cost less than all steps so far.
        """
        if not self.choice.plans or self.is_direct:
            return False
        budget = inf if at_any_cost else self.choice.rent
        return self._buy(self.analyse(matrix), budget, "did not suffice")

    def _switch(self, plans: Plans, reason: str) -> bool:
        """Go on with these plans; False if there are none."""
        if plans:
            self.notes.append(f"{self._plan} {reason}; switched to {plans[0]}")
            log.debug(self.notes[-1])
            self._products, self._refinement, self._boost = self.iterations, None, 0
            self.choice = self.choice._replace(plans=plans)
        return bool(plans)

    def _fall_back(self, reason: str) -> bool:
        return self._switch(self.choice.plans[1:], reason)

    def _heed_skew(self, matrix: NewtonMatrix, reason: str) -> bool:
        """Replace LDLᵀ by LU, if the matrix is not quite symmetric."""
        if is_symmetric(matrix, MANY_ROUNDINGS):
            return False
        by_lu = (
            plan._replace(method=Method.LU) if plan.method is Method.LDL else plan
            for plan in self.choice.plans
        )
        return self._switch(tuple(by_lu), reason)

    def _raise_regularization(self) -> bool:
        if self._boost + 1 == len(BOOSTS):
            return False
        self._boost += 1
        self.notes.append(f"regularisation raised {BOOSTS[self._boost]:g} times")
        return True

    def _regularized(self, request: _Request) -> NewtonMatrix:
        regularization = request.regularization
        if self._is_on_shared_cycles:
            regularization = replace(regularization, primal=max(regularization.primal, FREE_CYCLE))
        least = STIFF[self._softened] if self._plan.stiff else 0.0
        return regularization.added_to(request.matrix, least, BOOSTS[self._boost])

    def _factor(self) -> None:
        """Factor by the first plan that succeeds."""
        request, resources = self._request, self._context.resources
        assert request is not None
        while True:
            self._products, self._refinement = self.iterations, None
            vars(self).pop("_form", None)  # its factor may be in the way of the next
            try:
                with resources.phase("factorization"), self.structure.across.together():
                    self._form = self._chooser.chosen(self._plan, self._template or request.matrix)
                    self._form.factor(self._regularized(request), request.weights)
                break
            except Singular as error:
                reason = f"is singular ({error})"
                if self._has_stiff:  # as after a miss; it lasts, unlike a raised regularisation
                    self._fall_back(reason)
                elif not (self._raise_regularization() or self._move_on(reason, inf)):
                    raise
            except MemoryError:
                if not self._make_room(request.matrix):
                    raise
        self._template, self.name = None, self._form.name
        self._count_work()
        self._refinement = Refinement(request.matrix, self._form, request.weights, resources)

    def _make_room(self, matrix: NewtonMatrix) -> bool:
        """Find a plan that may take less memory."""
        reason = "does not fit in memory"
        if not self.is_direct:
            return self._move_on(reason, inf)
        if self._mode == "direct" or self.choice.price == inf:
            return False
        self.choice = self.choice._replace(price=inf)
        return self._switch(self._chooser.krylov_plans(matrix)[0], reason)

    def _move_on(self, reason: str, budget: float) -> bool:
        """To the next fallback or, after the last preconditioner, to factors within the budget."""
        assert self._request is not None
        matrix = self._request.matrix
        return self._fall_back(reason) or (not self.is_direct and self._buy(matrix, budget, reason))

    def estimate(self, rhs: Vector, target: float) -> Vector:
        """A step that nobody checks, for trial directions."""
        with self._context.resources.phase("linear solves"):
            step = self._form.solve(rhs, target)
        self._count_work()
        return step

    def solve(
        self, rhs: Vector, target: float, required: float, first: Vector | None = None
    ) -> tuple[Vector, float]:
        """Aim at a weighted residual of `target`; beyond `required`, try something stronger.

        Returns the best step found and its residual, which misses only when nothing is left.
        """
        best, least = rhs, inf
        while True:
            assert self._request is not None
            assert self._refinement is not None
            is_dear = self._plan.stiff and self._request.regularization.proximal and len(rhs) > LONG
            enough = PROXIMAL_SHARE * required if is_dear else 0.0
            with self._context.resources.phase("linear solves"):
                step, residual = self._refinement.solve(rhs, target, first, enough)
            self._count_work()
            has_progressed, first = residual < 0.5 * least, None
            if residual < least:
                best, least = step, residual
            if least <= required and least < inf:
                return best, least
            size = self._request.matrix.across_unknowns.norm(rhs * self._request.weights)
            if self.is_direct:
                is_changed = self._steady_factors(rhs, required, not residual < size)
            elif has_progressed and residual < size and self._may_go_on(self._request.matrix):
                first = self._refinement.continued(rhs, target, step)
                continue
            else:
                is_changed = self._strengthen_krylov(not residual < size)
            if not is_changed and self._refinement:
                if least == inf:
                    raise Singular("the Newton system has no finite solution")
                return best, least
            self._factor()

    def _may_go_on(self, matrix: NewtonMatrix) -> bool:
        """Whether more products are the best way on for a Krylov solve that has run out of them."""
        if not (self._refinement and self._refinement.exhausted):
            return False
        if self._affords_fallback(matrix, self.choice.rent + self._step_work()):
            return False
        return not (self._mode == "auto" and self._buy(matrix, self._step_work(), "is slow"))

    def _strengthen_krylov(self, is_useless: bool) -> bool:
        """After a miss, change what is most likely to blame; False if nothing is worth it."""
        if self.is_direct:  # factors have just been bought
            return True
        if is_useless and not self._form.exhausted and self._raise_regularization():
            return True
        if self._is_on_shared_cycles and not is_useless:  # the miss is then a proximal step
            return False
        # Rounding error in a large game is no reason for a factorisation that takes hours.
        budget = inf if is_useless else self.choice.rent + self._step_work()
        return self._move_on("missed its residual", budget)

    def _steady_factors(self, rhs: Vector, required: float, is_useless: bool) -> bool:
        """After a factorisation's miss, change what is most likely to blame, if anything."""
        request, reason = self._request, "missed its residual"
        assert request is not None
        if self._has_stiff:
            return self._fall_back(reason)
        if self._plan.method is Method.LDL and self._heed_skew(request.matrix, reason):
            return True
        if not self._plan.stiff:
            return (is_useless and self._raise_regularization()) or self._fall_back(reason)
        error = rhs - self._regularized(request).apply(self._form.solve(rhs, required))
        if not request.matrix.across_unknowns.norm(error * request.weights) <= required:
            if self._softened:  # the step before that will do
                return False
            return self._raise_regularization() or self._fall_back("is unstable")
        # The factor is accurate, so the miss is the regularisation: a proximal step.
        if self._boost or self._softened + 1 == len(STIFF):
            return not request.regularization.proximal and self._fall_back("is too stiff")
        self._softened += 1
        return True
