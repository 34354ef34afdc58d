"""Pyomo's models: their translation beside an .nl file, and their solve beside a Model's."""

import tempfile
from pathlib import Path

import pyomo.environ as pyo

from sparsegnep.games.game import as_game
from sparsegnep.pyomo.translation import Translation

from . import pyomo_models as models
from .measures import seconds, sizes, solved

GAMES = {
    "cournot": (models.cournot_data, models.cournot_in_pyomo, lambda d: models.cournot_model(d)[0]),
    "transport": (models.transport_data, models.transport_in_pyomo, models.transport_model),
    "shipping": (
        lambda size: models.transport_data(5 * size // 4),
        models.shipping_in_pyomo,
        models.shipping_model,
    ),
}


class FromPyomo:
    """The translation includes the derivatives, and so neither solve does."""

    params = [list(GAMES), sizes(1_000, 100_000)]
    param_names, timeout, unit = ["game", "variables"], 600, "ratio"

    def setup(self, game, variables):
        draw, in_pyomo, as_model = GAMES[game]
        solved(as_model(draw(variables)))  # which loads the kernels
        self.pyomo, self.model = in_pyomo(data := draw(variables)), as_model(data)

    def track_translation_over_nl_file(self, game, variables):
        """Ours is a whole call without steps, and so also loads the values back."""
        solver = pyo.SolverFactory("sparsegnep", options={"max_iter": 0, "threads": 1})
        ours = seconds(lambda: solver.solve(self.pyomo))
        if game == "transport":  # which an .nl file needs, and is not counted
            pyo.TransformationFactory("mpec.nl").apply_to(self.pyomo)
        with tempfile.TemporaryDirectory() as folder:
            return ours / seconds(lambda: self.pyomo.write(str(Path(folder) / "game.nl")))

    def track_solve_over_model(self, game, variables):
        translated, own = Translation(self.pyomo, None, 1e-8).game, as_game(self.model)
        return seconds(lambda: solved(translated)) / seconds(lambda: solved(own))
