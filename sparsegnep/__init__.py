"""Large sparse generalized Nash equilibrium problems, by potential reduction.

Only the names in `__all__`, here and in `analysis`, `batch`, `gallery`, `networks` and `pyomo`,
are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sparsegnep.analysis.design import design
    from sparsegnep.analysis.equilibria import equilibria
    from sparsegnep.analysis.verification import verify
    from sparsegnep.api import solve
    from sparsegnep.certify.status import Status
    from sparsegnep.games.constraints import LinearConstraint, NonlinearConstraint
    from sparsegnep.games.expressions import matmul
    from sparsegnep.games.game import Game
    from sparsegnep.games.model import Model
    from sparsegnep.games.partition import partition
    from sparsegnep.games.quadratic import QuadraticGame
    from sparsegnep.saving import load, save
    from sparsegnep.solver.kkt import KKTSystem
    from sparsegnep.solver.options import Options
    from sparsegnep.solver.result import Result

__version__ = "0.1.0"
__all__ = [
    "Game",
    "KKTSystem",
    "LinearConstraint",
    "Model",
    "NonlinearConstraint",
    "Options",
    "QuadraticGame",
    "Result",
    "Status",
    "design",
    "equilibria",
    "load",
    "matmul",
    "partition",
    "save",
    "solve",
    "verify",
]

# Imported on first use, so that the command line can set thread limits and signal
# handlers before NumPy loads.
_HOMES = {
    "Game": "games.game",
    "KKTSystem": "solver.kkt",
    "LinearConstraint": "games.constraints",
    "Model": "games.model",
    "NonlinearConstraint": "games.constraints",
    "Options": "solver.options",
    "QuadraticGame": "games.quadratic",
    "Result": "solver.result",
    "Status": "certify.status",
    "design": "analysis.design",
    "equilibria": "analysis.equilibria",
    "load": "saving",
    "matmul": "games.expressions",
    "partition": "games.partition",
    "save": "saving",
    "solve": "api",
    "verify": "analysis.verification",
}
_SUBPACKAGES = ("analysis", "batch", "gallery", "networks")


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES, "__version__"])
