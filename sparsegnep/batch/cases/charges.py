"""The search for the best charges on a road network."""

from typing import Any

import numpy as np

from sparsegnep import networks
from sparsegnep.analysis.search import Design
from sparsegnep.batch.cases.case import Tables, Values, picked
from sparsegnep.batch.cases.routing import RoutingCase
from sparsegnep.games.inputs import as_number
from sparsegnep.networks.roads.files.link_data import read_chargeable_links
from sparsegnep.networks.roads.routing import is_judged_by_welfare
from sparsegnep.solver.result import Result


class ChargesCase(RoutingCase):
    """After `solve`, `game` has the best charges."""

    can_be_split, is_about_its_picture = False, True
    optional = (*RoutingCase.optional, "links_file", "max_charge", "max_solves")

    def __init__(self, values: Values) -> None:
        super().__init__(values)
        most = as_number(values["max_charge"], "max_charge") if "max_charge" in values else np.inf
        choice: dict[str, Any] = {"links": np.arange(len(self.game.charges)), "ub": most}
        if path := values.get("links_file"):
            choice = read_chargeable_links(path, self.game.roads, most)
        self._of_the_search = choice | picked(values, "max_solves")
        self._best: Design | None = None

    def solve(self, **arguments: Any) -> Result:
        self._before = before = super().solve(**arguments)
        if not before.success:
            return before
        if arguments.get("time_limit") is not None:
            arguments["time_limit"] = max(arguments["time_limit"] - before.seconds["total"], 0.0)
        arguments |= self._of_the_game | self._of_the_search | {"callback": None, "x0": before}
        self._best = networks.best_charges(self.game.roads, verbose=False, **arguments)
        charges = self.game.charges.copy()
        charges[self._of_the_search["links"]] = self._best.parameter
        self.game = self.game.with_charges(charges)
        return self._best.result

    def figures(self, result: Result) -> dict[str, Any]:
        if self._best is None:
            return super().figures(result)
        search = {"solves": len(self._best.history), "converged": self._best.converged}
        before = {"total_cost_before": self.game.total_cost(self._before)}
        if is_judged_by_welfare(self.game):
            before["welfare_before"] = self.game.welfare(self._before)
        return before | super().figures(result) | search | {"search": self._best.message}

    def tables(self, result: Result) -> Tables:
        game, is_listed = self.game, self.game.charges != 0
        is_listed[self._of_the_search["links"]] = True
        columns = {
            "from": game.roads.tail,
            "to": game.roads.head,
            "charge": game.charges,
            "flow_before": game.link_flows(self._before),
            "flow": game.link_flows(result),
        }
        # A single row would stand for all parallel links.
        pair = np.unique(
            np.transpose([game.roads.tail, game.roads.head]), axis=0, return_inverse=True
        )[1].ravel()
        is_listed = np.isin(pair, pair[is_listed])
        charges = {name: values[is_listed] for name, values in columns.items()}
        return super().tables(result) | ({"charges": charges} if self._best else {})

    def pictures(self, result: Result) -> dict[str, Any]:
        charges = {"charges": networks.plot_charges(self.game)} if self._best else {}
        return super().pictures(result) | charges
