"""Pyomo's models: their translation beside an .nl file, and their solve beside a Model's."""

import tempfile
from pathlib import Path

import pyomo.environ as pyo

import sparsegnep as sg
from sparsegnep.pyomo.translation import Translation

from . import pyomo_models as models
from .measures import seconds, sizes, solved

GAMES = {
    "cournot": (models.cournot_data, models.cournot_in_pyomo, lambda d: models.cournot_model(d)[0]),
    "transport": (models.transport_data, models.transport_in_pyomo, models.transport_model),
}


class FromPyomo:
    """The translation includes the derivatives, and so neither solve does."""

    params = [list(GAMES), sizes(1_000, 100_000)]
    param_names, timeout, unit = ["game", "variables"], 600, "ratio"

    def setup(self, game, variables):
        draw, in_pyomo, as_model = GAMES[game]
        self.pyomo, self.model = in_pyomo(data := draw(variables)), as_model(data)

    def track_translation_over_nl_file(self, game, variables):
        """The transformation that an .nl file needs of conditions is not counted."""
        ours = seconds(lambda: Translation(self.pyomo, None, 1e-8))
        pyo.TransformationFactory("mpec.nl").apply_to(self.pyomo)
        with tempfile.TemporaryDirectory() as folder:
            return ours / seconds(lambda: self.pyomo.write(str(Path(folder) / "game.nl")))

    def track_solve_over_model(self, game, variables):
        translated = Translation(self.pyomo, None, 1e-8).game
        sg.solve(self.model, max_iter=0)
        return seconds(lambda: solved(translated)) / seconds(lambda: solved(self.model))
