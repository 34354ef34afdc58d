"""Market cases."""

from typing import Any

import numpy as np

from sparsegnep import networks
from sparsegnep.batch.cases.case import Case, Tables, Values, picked
from sparsegnep.solver.result import Result


class MarketCase(Case):
    """A MATPOWER case."""

    game: networks.MarketGame
    required = ("case_file",)
    optional = (
        *("behavior", "firms", "ownership_file", "reference_price", "elasticity"),
        *("dc_model", "dc_lines"),
    )

    def __init__(self, values: Values) -> None:
        grid = networks.read_matpower(**picked(values, "case_file", "dc_model", "dc_lines"))
        arguments = picked(values, "behavior", "firms", "reference_price", "elasticity")
        if "ownership_file" in values:
            if "firms" in values:
                raise ValueError("give firms or ownership_file, not both")
            arguments["firms"] = networks.read_ownership(values["ownership_file"], grid)
        self.game = networks.MarketGame(grid, **arguments)

    def figures(self, result: Result) -> dict[str, Any]:
        game, demand = self.game, self.game.demand(result)
        spent = float(np.nansum(game.prices(result) * demand))
        return {
            "total_demand": float(demand.sum()),
            "generation_cost": game.generation_cost(result),
            "mean_price": spent / float(demand.sum()) if demand.sum() > 0 else None,
            "congested_branches": int(game.congested(result).sum()),
        }

    def tables(self, result: Result) -> Tables:
        game, grid = self.game, self.game.grid
        owners = [game.firm_names[firm] if firm >= 0 else "" for firm in game.generator_firm]
        tables: Tables = {
            "buses": {
                "bus": grid.bus,
                "demand": game.demand(result),
                "price": game.prices(result),
                "transmission_price": game.transmission_prices(result),
            },
            "branches": {
                "from": grid.bus[grid.branch_from],
                "to": grid.bus[grid.branch_to],
                "flow": game.branch_flows(result),
                "rating": grid.rating,
                "congested": game.congested(result).astype(int),
            },
            "generators": {
                "bus": grid.bus[grid.generator_bus],
                "firm": owners,
                "output": game.generation(result),
            },
            "firms": {
                "firm": game.firm_names,
                "output": game.firm_outputs(result),
                "profit": game.firm_profits(result),
            },
        }
        if lines := grid.dc_lines:
            ends = {"from": grid.bus[lines.start], "to": grid.bus[lines.end]}
            tables["dc_lines"] = ends | {"flow": game.dc_line_flows(result)}
        return tables

    def pictures(self, result: Result) -> dict[str, Any]:
        return {"market": networks.plot_market(self.game, result)}
