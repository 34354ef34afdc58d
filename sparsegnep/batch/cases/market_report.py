"""The figures and tables of a market's result, alone and beside another behaviour's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.batch.cases.case import Tables
from sparsegnep.networks import MarketGame
from sparsegnep.solver.result import Result

# By table: the columns that name a row, and those that a comparison sets side by side.
COMPARED = {
    "buses": (("hour", "bus"), ("demand", "price")),
    "firms": (("hour", "firm"), ("output", "net_profit")),
}


@dataclass(frozen=True)
class MarketReport:
    """Figures add up all hours, and tables have the rows of one hour after the other."""

    game: MarketGame
    result: Result
    has_emissions: bool

    def figures(self) -> dict[str, Any]:
        """The headline numbers."""
        game, result = self.game, self.result
        demand, welfare = game.demand(result), game.welfare(result)
        spent = float(np.nansum(game.prices(result) * demand))
        figures = {
            "total_demand": float(demand.sum()),
            "generation_cost": float(np.sum(game.generation_cost(result))),
            "mean_price": spent / float(demand.sum()) if demand.sum() > 0 else None,
            "congested_branches": int(np.atleast_2d(game.congested(result)).any(axis=0).sum()),
            "consumer_surplus": float(np.sum(welfare.consumers)),
            "net_profit": float(np.sum(welfare.firms)),
            "congestion_rent": float(np.sum(welfare.grid)),
            "welfare": float(np.sum(welfare.total)),
        }
        if self.has_emissions:
            figures["emissions"] = float(game.emitted(result).sum())
            figures["emission_price"] = game.emission_price(result)
        return figures

    def tables(self) -> Tables:
        """Columns by table name."""
        game, grid, result = self.game, self.game.grid, self.result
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
                "shadow_price": game.branch_prices(result),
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
                "net_profit": game.welfare(result).firms,
            },
        }
        if self.has_emissions:
            tables["generators"]["emissions"] = game.emitted(result)
        if lines := grid.dc_lines:
            ends = {"from": grid.bus[lines.start], "to": grid.bus[lines.end]}
            tables["dc_lines"] = ends | {"flow": game.dc_line_flows(result)}
        if game.storage:
            tables["storage"] = {
                "bus": [item.bus for item in game.storage],
                "firm": ["" if item.firm is None else str(item.firm) for item in game.storage],
                "output": game.storage_outputs(result),
                "level": game.storage_levels(result),
                "profit": game.storage_profits(result),
            }
        return {name: self._by_hour(table) for name, table in tables.items()}

    def _by_hour(self, table: dict[str, Any]) -> dict[str, Any]:
        if (hours := self.game.hours) is None:
            return table
        shape = len(hours), len(next(iter(table.values())))
        # As objects, timestamps and numbers are not written as labels that must stay text.
        columns = {"hour": np.array(hours, dtype=object)[:, None]} | table
        return {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}


def _markup(price: Any, competitive_price: Any) -> Vector:
    """Relative to the competitive price, and NaN unless that is positive."""
    price, base = np.array([price, competitive_price], dtype=float)
    return np.asarray((price - base) / np.where(base > 0, base, np.nan))


def compared(cournot: MarketReport, competitive: MarketReport) -> tuple[dict[str, Any], Tables]:
    """The further figures and tables of a comparison."""
    reports = {"cournot": cournot, "competitive": competitive}
    figures = {side: report.figures() for side, report in reports.items()}
    markup = float(_markup(*(own["mean_price"] for own in figures.values())))
    loss = figures["competitive"]["welfare"] - figures["cournot"]["welfare"]
    totals = {side: np.array([*own.values()], dtype=float) for side, own in figures.items()}
    tables: Tables = {"comparison": {"figure": list(figures["cournot"])} | totals}
    of_sides = {side: report.tables() for side, report in reports.items()}
    for name, (keys, columns) in COMPARED.items():
        table = {key: values for key, values in of_sides["cournot"][name].items() if key in keys}
        for column in columns:
            table |= {f"{side}_{column}": own[name][column] for side, own in of_sides.items()}
        tables[f"comparison_{name}"] = table
    buses = tables["comparison_buses"]
    buses["markup"] = _markup(buses["cournot_price"], buses["competitive_price"])
    return {"markup": markup if np.isfinite(markup) else None, "deadweight_loss": loss}, tables
