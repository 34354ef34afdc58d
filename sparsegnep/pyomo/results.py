"""A Result in Pyomo's terms: termination conditions, values and suffixes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core import SymbolMap
from pyomo.core.base.PyomoModel import Model, ModelSolutions
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from sparsegnep.certify.status import Status
from sparsegnep.problem.ownership import SHARED
from sparsegnep.pyomo.translation import Translation
from sparsegnep.solver.result import Result

_CONDITIONS = {
    Status.SOLVED: TerminationCondition.optimal,
    Status.INFEASIBLE: TerminationCondition.infeasible,
    Status.NOT_EQUILIBRIUM: TerminationCondition.other,
    Status.DIVERGED: TerminationCondition.noSolution,  # which proves nothing, unlike `unbounded`
    Status.STALLED: TerminationCondition.minStepLength,
    Status.ITERATION_LIMIT: TerminationCondition.maxIterations,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.INTERRUPTED: TerminationCondition.userInterrupt,
    Status.OUT_OF_MEMORY: TerminationCondition.resourceInterrupt,
}
# After the others, the last iterate is no better a start than the values that the user gave.
_WITH_VALUES = (Status.SOLVED, Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED)


def solver_results(model: Any, translation: Translation, result: Result, seconds: float) -> Any:
    """Pyomo's account of a solve."""
    results, objectives = SolverResults(), translation.reading.ownership.objectives
    results.problem.name = model.name
    results.problem.number_of_variables = len(result.x)
    results.problem.number_of_constraints = translation.reading.n_constraints
    results.problem.number_of_objectives = sum(item is not None for item in objectives)
    results.solver.name = "sparsegnep"
    results.solver.status = SolverStatus.ok if result.success else SolverStatus.warning
    results.solver.termination_condition = _CONDITIONS[result.status]
    results.solver.message = results.solver.termination_message = result.message
    results.solver.iterations = result.iterations
    results.solver.wallclock_time = results.solver.time = seconds
    if result.status in _WITH_VALUES and result.history:
        _add_solution(results, translation, result)
    return results


def _senses(translation: Translation, owners: Any) -> Any:
    """1 for what belongs to a player that maximises, else -1. For what is shared, if all do."""
    objectives = translation.reading.ownership.objectives
    given = [not objective.is_minimizing() for objective in objectives if objective is not None]
    of_all = bool(given) and all(given)
    maximises = [of_all if item is None else not item.is_minimizing() for item in objectives]
    is_maximised = np.array([*maximises, of_all])[np.where(owners == SHARED, -1, owners)]
    return np.where(is_maximised, 1.0, -1.0)


def _variables(translation: Translation, result: Result) -> Iterator[tuple[Any, float, float]]:
    """Each of the user's that is free, with its value and its reduced cost."""
    given, numbers = translation.reading.variables, translation.variables
    reduced = _senses(translation, given.owner[numbers]) * result.bound_multipliers + 0.0
    values = np.clip(result.x, given.lb[numbers], given.ub[numbers])
    for number, *pair in zip(numbers.tolist(), values.tolist(), reduced.tolist(), strict=True):
        if (variable := given.components[number]) is not None and not variable.fixed:
            yield variable, *pair


def _duals(translation: Translation, result: Result) -> Iterator[tuple[Any, float]]:
    """Each constraint, with the slope of the objective by its right side."""
    reading, kept = translation.reading, translation.rows
    upper_less_lower = np.where(reading.rows.ub[kept] == np.inf, -1, 1) * result.multipliers[0]
    duals = _senses(translation, reading.rows.owner[kept]) * upper_less_lower + 0.0
    for row, dual in zip(kept.tolist(), duals.tolist(), strict=True):
        if row < reading.n_constraints:
            yield reading.rows.components[row], dual


def _add_solution(results: Any, translation: Translation, result: Result) -> None:
    solution, symbols = Solution(), SymbolMap()
    solution.status = SolutionStatus.optimal if result.success else SolutionStatus.stoppedByLimit
    of_variables, of_constraints = solution.variable, solution.constraint
    for number, (variable, value, reduced) in enumerate(_variables(translation, result)):
        symbols.addSymbol(variable, symbol := f"v{number}")
        of_variables[symbol] = {"Value": value, "Rc": reduced}
    for number, (constraint, dual) in enumerate(_duals(translation, result)):
        symbols.addSymbol(constraint, symbol := f"c{number}")
        of_constraints[symbol] = {"Dual": dual}
    results.solution.insert(solution)
    results._smap = symbols


def load(model: Any, results: Any) -> None:
    """Move the solution into the model's variables and suffixes. Pyomo warns if it is none."""
    solutions = model.solutions if isinstance(model, Model) else ModelSolutions(model)
    solutions.load_from(results)
    results.solution.clear()
