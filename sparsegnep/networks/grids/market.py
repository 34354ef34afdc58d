"""Power markets: firms that sell over a shared DC grid."""

import logging
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.game import Game, result_x
from sparsegnep.games.inputs import as_choice, as_flag, as_number
from sparsegnep.networks.grids.firms import Firms, as_firms
from sparsegnep.networks.grids.grid import Grid
from sparsegnep.networks.grids.hours import as_hours
from sparsegnep.networks.grids.market_rows import Rows, market_rows
from sparsegnep.networks.grids.outcome import Outcome, Welfare
from sparsegnep.networks.grids.parts import Parts, VariableNames
from sparsegnep.networks.grids.storage import as_storage, on_grid
from sparsegnep.networks.grids.supply import as_supply
from sparsegnep.problem.patterns import diagonal_matrix
from sparsegnep.solver.result import Result

log = logging.getLogger(__name__)
BEHAVIORS = "cournot", "competitive"
FIRMS, REFERENCE_PRICE, ELASTICITY = 5, 60, 0.5


def _demand_curve(
    is_cournot: bool, elastic: Any, reference_price: Any, elasticity: Any
) -> tuple[float, float] | None:
    """The reference price and the elasticity; None if the load is fixed."""
    curve = as_number(reference_price, "reference_price"), as_number(elasticity, "elasticity")
    is_wanted = elastic is not None and as_flag(elastic, "elastic")
    if is_cournot and elastic is not None and not is_wanted:
        log.warning("elastic=False has no effect: under Cournot, demand is always elastic")
    if is_cournot or is_wanted:
        return curve
    if curve != (REFERENCE_PRICE, ELASTICITY):
        log.warning(
            "reference_price and elasticity have no effect without elastic=True (--elastic)"
        )
    return None


class MarketGame(Game):
    """Firms that generate, store and sell power on a shared DC grid, for one hour or many.

    The players are the firms, then the consumers if they are elastic and firms take prices, and
    last an operator who owns the flows on the grid. With a profile of hours, all results but
    `emission_price` gain a first axis of hours.

    Args:
        grid: What `read_matpower` returned.
        firms: How many to deal the generators to, or each generator's owner.
        behavior: "cournot" firms (Hobbs 2001) choose their sales at each bus with load, where
            demand is linear. "competitive" firms take prices; with a fixed load that is DC
            optimal power flow.
        reference_price: The price in $/MWh at which elastic demand equals the load.
        elasticity: That of demand at this price.
        elastic: True gives competitive firms the same demand curves instead of a fixed load.
        fringe: The firms that take prices under Cournot, by name or by place in `firm_names`.
        load_profile: Factors on Pd: one per hour, or hours x buses. A dict or DataFrame may give
            the hours of some buses, by id.
        availability: Shares of Pmax: one per generator, or hours x generators. A dict or
            DataFrame may give the hours of some generators, by their number from 1.
        ramp_limits: The most MW by which output changes in an hour: a number, or one per generator.
        storage: A list of `Storage`.
        emissions: Per MWh: a number, or one per generator.
        emission_cap: The most that all generators emit in all hours together.

    Attributes:
        firm_names: Their names, in the order of all results by firm. If some storage has no
            owner, the last is "independent storage".
        generator_firm: Each generator's place among them; -1 if it is out of service.
    """

    def __init__(
        self,
        grid: Grid,
        *,
        firms: Any = FIRMS,
        behavior: str = "cournot",
        reference_price: float = REFERENCE_PRICE,
        elasticity: float = ELASTICITY,
        elastic: bool | None = None,
        fringe: Any = (),
        load_profile: Any = None,
        availability: Any = None,
        ramp_limits: Any = None,
        storage: Any = (),
        emissions: Any = None,
        emission_cap: float | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise ValueError(f"grid must come from read_matpower, not be a {type(grid).__name__}")
        self.grid, self.behavior = grid, as_choice(behavior, "behavior", BEHAVIORS)
        is_cournot, self.storage = behavior == "cournot", as_storage(storage)
        curve = _demand_curve(is_cournot, elastic, reference_price, elasticity)
        owners = as_firms(grid, firms, fringe, self.storage)
        self.firm_names, self.generator_firm = owners.names, owners.of_generators
        hours = as_hours(grid, load_profile, availability)
        supply = as_supply(grid, hours, ramp_limits, emissions, emission_cap)
        stores = on_grid(self.storage, grid, owners.of_storage)
        self._parts = Parts(grid, hours, owners, supply, stores, curve, is_cournot)
        if is_cournot and not self._parts.markets.size:
            raise ValueError(
                "no bus has load (Pd > 0), so Cournot firms have nobody to sell to. For loads that "
                "are given as generators, use behavior='competitive'"
            )
        self._warn_of_idle_arguments()
        self._build()

    def _warn_of_idle_arguments(self) -> None:
        parts = self._parts
        if not parts.is_cournot and parts.firms.takes_prices[: parts.firms.producers].any():
            log.warning("fringe has no effect: competitive firms all take prices")
        if len(parts.hours) == 1 and np.isfinite(parts.supply.ramp_limits).any():
            log.warning("ramp_limits have no effect in one hour; give a load_profile")
        if len(parts.hours) == 1 and self.storage:
            log.warning("storage cannot move energy within one hour; give a load_profile")

    def _build(self) -> None:
        parts, layout, costs = self._parts, self._parts.layout, self.grid.block_cost
        rows, (lb, ub) = market_rows(parts), parts.bounds()
        self._kinds, quadratic = tuple(rows), not costs[:, 3:].any()
        super().__init__(
            layout.sizes,
            lb=lb,
            ub=ub,
            constraints=list(rows.values()),
            aggregate=parts.demand.totals,
            convex=quadratic and bool((costs[:, 2] >= 0).all()),
            price_takers=parts.takes_prices[layout.playing],
            player_names=[parts.party_names[party] for party in layout.playing],
            affine=quadratic and type(self).gradient is MarketGame.gradient,
            variable_names=VariableNames(parts),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_parts" not in state:
            self._restore_parts(state)

    def _restore_parts(self, state: dict[str, Any]) -> None:
        """For a game of one hour that an earlier release pickled. It keeps its constraints."""
        grid, names, curve = self.grid, self.firm_names, None
        if is_cournot := state["_cournot"]:
            price_per_elasticity = state["_slope"][0] * grid.load[state["_markets"][0]]
            price = state["_intercept"] - price_per_elasticity
            curve = price, price / price_per_elasticity
        nobody, hours = np.zeros(0, dtype=int), as_hours(grid)
        owners = Firms(names, len(names), self.generator_firm, nobody, np.zeros(len(names), bool))
        supply, stores = as_supply(grid, hours), on_grid((), grid, nobody)
        self._parts = Parts(grid, hours, owners, supply, stores, curve, is_cournot)
        self._kinds = tuple(kind for kind in Rows if is_cournot or kind is not Rows.FIRMS)
        self.storage, self._variable_names = (), VariableNames(self._parts)

    def _diagnosis(self) -> str:
        return self._parts.diagnosis()

    def _places(self) -> tuple[Vector, Vector]:
        """In x, by hour: of the generators' blocks, and of the flows into DC lines."""
        layout, dc_lines = self._parts.layout, len(self._parts.lines.dc_lines)
        return layout.place[:, layout.columns.blocks], layout.place[:, layout.width - dc_lines :]

    def gradient(self, x: Vector, y: Vector) -> Any:
        (blocks, dc_lines), gradient = self._places(), self._parts.demand.gradient(x, y)
        gradient[blocks] = self.grid.block_costs(x[blocks], 1)
        gradient[dc_lines] = self._parts.lines.dc_costs
        return gradient

    def jacobian(self, x: Vector, y: Vector) -> Any:
        (blocks, _), (by_x, by_y) = self._places(), self._parts.demand.jacobian
        diagonal = np.zeros(len(x))
        diagonal[blocks] = self.grid.block_costs(x[blocks], 2)
        return by_x + diagonal_matrix(diagonal), by_y

    def costs(self, x: Vector, y: Vector) -> Any:
        parts, (blocks, dc_lines) = self._parts, self._places()
        of_blocks = self.grid.block_costs(x[blocks]).sum(axis=0)
        costs = np.bincount(parts.block_firm, of_blocks, len(parts.party_names))
        costs[parts.demand.holders] -= parts.demand.revenues(x, parts.demand.prices(y)).sum(axis=0)
        costs[-1] = (x[dc_lines] @ parts.lines.dc_costs).sum()
        return costs[parts.layout.playing]

    def _outcome(self, result: Result) -> Outcome:
        x, count = result_x(self, result), len(self._parts.hours)
        has_shares = np.zeros(count, dtype=bool)
        if self._parts.is_cournot:
            balances = self.constraints[self._kinds.index(Rows.FIRMS)]
            has_shares = (balances.lb == balances.ub).reshape(count, -1)[:, 0]
        multipliers = dict(zip(self._kinds, result.multipliers, strict=False))
        return Outcome(self._parts, x, multipliers, result.bound_multipliers, has_shares)

    def _shown(self, by_hour: Vector) -> Any:
        return self._parts.hours.shown(by_hour)

    @property
    def hours(self) -> tuple[Any, ...] | None:
        """Each hour's label, by default its number from 0; None without a profile."""
        return self._parts.hours.labels

    def demand(self, result: Result) -> Any:
        """Returns the MW per bus at `result`: what consumers buy, or the fixed Pd."""
        return self._shown(self._outcome(result).demand())

    def generation(self, result: Result) -> Any:
        """Returns the MW per generator at `result`, in the file's order."""
        return self._shown(self._outcome(result).generation())

    def generation_cost(self, result: Result) -> Any:
        """Returns the cost of all generation at `result`, in $/h."""
        return self._shown(self._outcome(result).firm_costs().sum(axis=1))

    def prices(self, result: Result) -> Any:
        """Returns the $/MWh per bus at `result`.

        That is the marginal price or, under Cournot, what consumers pay; NaN where there is none.
        """
        return self._shown(self._outcome(result).prices())

    def transmission_prices(self, result: Result) -> Any:
        """Returns the $/MWh at `result` to move power to each bus from its island's reference."""
        return self._shown(self._outcome(result).transmission_prices())

    def branch_flows(self, result: Result) -> Any:
        """Returns the MW per branch at `result`, from its first bus to its second."""
        return self._shown(self._outcome(result).branch_flows())

    def branch_prices(self, result: Result) -> Any:
        """Returns each branch's shadow price at `result`, in $/MWh; 0 unless it is `congested`."""
        return self._shown(self._outcome(result).branch_prices())

    def dc_line_flows(self, result: Result) -> Any:
        """Returns the MW at `result` that enter each DC line at its first bus."""
        count = len(self.grid.dc_lines.start) if self.grid.dc_lines else 0
        flows = np.zeros((len(self._parts.hours), count))
        flows[:, self._parts.lines.dc_lines] = self._outcome(result).into_dc_lines()
        return self._shown(flows)

    def congested(self, result: Result) -> Any:
        """Returns a mask of the branches whose rating or angle limit binds at `result`."""
        return self._shown(self._outcome(result).congested())

    def firm_outputs(self, result: Result) -> Any:
        """Returns the MW that each firm generates at `result`, in the order of `firm_names`."""
        return self._shown(self._outcome(result).firm_outputs())

    def firm_profits(self, result: Result) -> Any:
        """Returns the $/h per firm at `result`: revenue less generation cost, before any fees.

        `welfare` has the profits after fees, which compare between behaviours.
        """
        return self._shown(self._outcome(result).firm_profits())

    def welfare(self, result: Result) -> Welfare:
        """Returns the $/h at `result` as `consumers`, `firms` (each), `grid` and `total`."""
        return self._outcome(result).welfare()

    def storage_outputs(self, result: Result) -> Any:
        """Returns the MW that each of `storage` gives out at `result`, less what it takes."""
        return self._shown(self._outcome(result).storage_outputs())

    def storage_levels(self, result: Result) -> Any:
        """Returns the MWh that each of `storage` holds at `result`, at the end of the hour."""
        return self._shown(self._outcome(result).storage_levels())

    def storage_profits(self, result: Result) -> Any:
        """Returns the $/h that each of `storage` earns at `result`, after fees."""
        return self._shown(self._outcome(result).storage_profits())

    def emitted(self, result: Result) -> Any:
        """Returns what each generator emits in an hour at `result`."""
        return self._shown(self._outcome(result).generation() * self._parts.supply.emissions)

    def emission_price(self, result: Result) -> float:
        """Returns the $ per unit emitted that hold the cap at `result`; 0 without a cap."""
        return float(self._outcome(result).multipliers.get(Rows.EMISSIONS, [0.0])[0])
