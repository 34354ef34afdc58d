"""The solver as Pyomo's factory knows it. The `pyomo` command imports this, so it loads little."""

import re
from typing import TYPE_CHECKING, Any

from pyomo.opt import OptSolver, SolverFactory

from sparsegnep import __version__

if TYPE_CHECKING:
    from sparsegnep.analysis.responses import Verification

# Pyomo's own keywords that ask for nothing, since no file is written and values are always used.
_WITHOUT_EFFECT = ("keepfiles", "symbolic_solver_labels", "warmstart", "io_options", "suffixes")


@SolverFactory.register("sparsegnep", doc="Nash equilibria and complementarity problems")
class Solver(OptSolver):  # type: ignore[misc]
    """What `SolverFactory("sparsegnep")` returns."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords | {"type": "sparsegnep"})
        self._capabilities.update(
            dict.fromkeys(("linear", "quadratic_objective", "quadratic_constraint"), True)
        )

    def _get_version(self) -> tuple[int, ...]:
        return (*map(int, re.findall(r"\d+", __version__)[:3]), 0)

    def warm_start_capable(self) -> bool:
        """The variables' values are always the start."""
        return True

    def solve(
        self,
        model: Any,
        *,
        players: Any = None,
        tee: bool = False,
        timelimit: float | None = None,
        options: Any = None,
        options_string: str = "",
        load_solutions: bool = True,
        **others: Any,
    ) -> Any:
        """Find an equilibrium of a Pyomo model.

        Args:
            model: Each Block with an active Objective is a player.
            players: Instead, a list or dict with each player's components.
            tee: Whether to print a line per iteration.
            timelimit: In seconds.
            options: Keywords of `sparsegnep.solve` and fields of `Options`.
            options_string: The same, as in "tol=1e-6 threads=2".
            load_solutions: Whether to set the variables, and the suffixes `dual` and `rc`.
            others: Pyomo's keywords about files and warm starts, which change nothing.

        Returns:
            Pyomo's SolverResults.
        """
        from sparsegnep.pyomo.solving import solved

        if unknown := [name for name in others if others[name] and name not in _WITHOUT_EFFECT]:
            raise ValueError(f"solve takes no {unknown[0]}; the solver's settings go in options")
        settings = {"verbose": bool(tee), "time_limit": timelimit, **self.options}
        settings |= dict(options or {}) | self._options_string_to_dict(options_string or "")
        return solved(model, players, settings, load_solutions)


def verify(
    model: Any,
    *,
    players: Any = None,
    tol: float = 1e-6,
    variational: bool = False,
    time_limit: float | None = None,
) -> "Verification":
    """Check that the present values of a Pyomo model's variables are an equilibrium.

    Args:
        model: As for the solver.
        players: As for the solver.
        tol: The relative violation and gain that are allowed.
        variational: Whether to accept only the equilibrium with common multipliers.
        time_limit: After so many seconds the point is left undecided.

    Returns:
        The report of `sparsegnep.verify`, which is true for an equilibrium.
    """
    from sparsegnep.pyomo.solving import verified

    return verified(model, players, tol=tol, variational=variational, time_limit=time_limit)
