"""Importing this registers `SolverFactory("sparsegnep")` with Pyomo."""

from sparsegnep.storage.extras import import_extra

import_extra("pyomo.environ", "pyomo")

from sparsegnep.pyomo.plugin import verify  # noqa: E402

__all__ = ["verify"]
