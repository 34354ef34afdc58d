"""Power markets: firms that sell over a shared DC grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.constraints import LinearConstraint
from sparsegnep.games.game import Game, LazyNames, result_x
from sparsegnep.games.inputs import as_choice, as_count, as_number
from sparsegnep.networks.grids.grid import Grid
from sparsegnep.networks.grids.supply import supply_against_load
from sparsegnep.networks.grids.transmission import Transmission
from sparsegnep.networks.labels import AT_LIMIT, as_labels
from sparsegnep.problem.patterns import diagonal_matrix
from sparsegnep.solver.result import Result


def _owners(grid: Grid, firms: Any) -> tuple[list[str], Vector]:
    """The firms' names, and each generator's firm (-1 if it is out of service)."""
    running = np.flatnonzero(grid.generator_in_service)
    owner = np.full(len(grid.generator_bus), -1)
    if isinstance(firms, Integral | float | str):
        count = as_count(firms, "firms")
        by_size = running[np.argsort(-grid.generator_capacity[running], kind="stable")]
        owner[by_size] = np.arange(len(running)) % count
        return [f"firm {index + 1}" for index in range(count)], owner
    labels = as_labels(firms, "firms")
    if len(labels) != len(owner):
        raise ValueError(
            f"firms must be a number, or name the owner of each of {len(owner)} generators"
        )
    names, owner[running] = np.unique(labels[running], return_inverse=True)
    return [str(name) for name in names], owner


def _selector(rows: Vector, columns: Vector, shape: tuple[int, int]) -> Sparse:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


@dataclass(frozen=True)
class _VariableNames(Sequence[str]):
    """Of the flows, which begin at `first_flow`, and of the generators' blocks; else empty."""

    grid: Grid
    branches: Vector
    blocks: Vector
    first_flow: int
    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> Any:
        grid, branch = self.grid, index - self.first_flow
        if 0 <= branch < len(self.branches):
            line = self.branches[branch]
            start, end = grid.bus[[grid.branch_from[line], grid.branch_to[line]]]
            return f"the flow on branch {start} -> {end}"
        generators = grid.block_generator[self.blocks == index]
        return f"the output of generator {generators[0] + 1}" if generators.size else ""


class MarketGame(Game):
    """Firms that generate and sell power on a shared DC grid.

    The players are the firms, then an operator who owns the flows on the grid.

    Args:
        grid: What `read_matpower` returned.
        firms: How many to deal the generators to, or each generator's owner.
        behavior: "cournot" firms (Hobbs 2001) choose their sales at each bus with load, where
            demand is linear. "competitive" firms take prices and serve a fixed load, which is DC
            optimal power flow.
        reference_price: Under Cournot, the price in $/MWh at which demand equals the load.
        elasticity: That of demand at this price.

    Attributes:
        firm_names: Their names, in the order of all results by firm.
        generator_firm: Each generator's place among them; -1 if it is out of service.
    """

    def __init__(
        self,
        grid: Grid,
        *,
        firms: Any = 5,
        behavior: str = "cournot",
        reference_price: float = 60,
        elasticity: float = 0.5,
    ) -> None:
        if not isinstance(grid, Grid):
            raise ValueError(f"grid must come from read_matpower, not be a {type(grid).__name__}")
        self.grid, self.behavior = grid, as_choice(behavior, "behavior", ("cournot", "competitive"))
        price, elasticity = (
            as_number(reference_price, "reference_price"),
            as_number(elasticity, "elasticity"),
        )
        self.firm_names, self.generator_firm = _owners(grid, firms)
        self._cournot = behavior == "cournot"
        self._markets = np.flatnonzero((grid.load > 0) & self._cournot)
        if self._cournot and not self._markets.size:
            raise ValueError(
                "no bus has load (Pd > 0), so Cournot firms have nobody to sell to. For loads that "
                "are given as generators, use behavior='competitive'"
            )
        self._intercept = price + price / elasticity
        self._slope = price / (elasticity * grid.load[self._markets])
        self._lines = lines = Transmission(grid)
        sizes = self._lay_out()
        n = self._before + lines.size
        lb, ub = np.zeros(n), np.full(n, np.inf)
        lb[self._blocks], ub[self._blocks] = grid.block_lb, grid.block_ub
        lb[self._before :], ub[self._before :] = lines.lb, lines.ub
        market = np.tile(np.arange(len(self._markets)), len(self.firm_names))
        sold = _selector(market, self._sales.ravel(), (len(self._markets), n))
        self._by_demand = (sold.T @ diagonal_matrix(self._slope)).tocsr()
        self._playing = playing = np.flatnonzero(
            sizes
        )  # a price taker without generators has no move
        quadratic = not grid.block_cost[:, 3:].any()
        outputs = _selector(grid.block_generator, self._blocks, (len(self.generator_firm), n))
        physics = [*self._balances(sold), *lines.constraints(self._before, len(playing))]
        super().__init__(
            [*sizes[playing], lines.size],
            lb=lb,
            ub=ub,
            constraints=[*physics, *lines.user_constraints(outputs)],
            aggregate=sold,
            convex=quadratic and bool((grid.block_cost[:, 2] >= 0).all()),
            price_takers=not self._cournot,
            player_names=[*(self.firm_names[firm] for firm in playing), "the operator"],
            affine=quadratic and type(self).gradient is MarketGame.gradient,
            variable_names=_VariableNames(
                grid, self._lines.branches, self._blocks, self._before, n
            ),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not hasattr(self._lines, "region"):  # pickled by a release without DC lines
            self._lines = Transmission(self.grid)

    def _fixed_load(self) -> Vector:
        grid = self.grid
        load = np.minimum(grid.load, 0) if self._cournot else grid.load
        return np.asarray(load + grid.shunt + self._lines.fixed_losses)

    def _diagnosis(self) -> str:
        is_elastic = (self.grid.load > 0) & self._cournot
        fixed = self._fixed_load()
        sentence = supply_against_load(self.grid, self._lines.region, fixed, is_elastic)
        idle = np.setdiff1d(np.arange(len(self.firm_names)), self.generator_firm)
        if self._cournot and idle.size and fixed.sum() > 0:
            name = self.firm_names[idle[0]]
            sentence += (
                f" Each firm supplies a share of it, but {name} has no generator: use fewer."
            )
        return sentence

    def _lay_out(self) -> Vector:
        """Give each firm its sales, then its generators' blocks; return the firms' sizes."""
        self._block_firm = firm = self.generator_firm[self.grid.block_generator]
        markets = len(self._markets)
        sizes = markets + np.bincount(firm, minlength=len(self.firm_names))
        self._sales = (np.cumsum(sizes) - sizes)[:, None] + np.arange(markets)
        self._blocks = np.empty(len(firm), dtype=int)
        self._blocks[np.argsort(firm, kind="stable")] = np.arange(len(firm))
        self._blocks += (firm + 1) * markets
        self._before = int(sizes.sum())
        return np.asarray(sizes)

    def _balances(self, sold: Sparse) -> list[LinearConstraint]:
        """Withdrawal less injection at each bus; for Cournot firms, output less sales."""
        grid, (markets, n), buses = self.grid, sold.shape, len(self.grid.bus)
        fixed, sent = self._fixed_load(), self._lines.sent(self._before)
        made = _selector(grid.generator_bus[grid.block_generator], self._blocks, (buses, n))
        bought = _selector(self._markets, np.arange(markets), (buses, markets)) @ sold
        names = LazyNames("the power balance at bus {}", grid.bus)
        balances = [LinearConstraint(bought + sent - made, -fixed, -fixed, name=names)]
        if self._cournot:
            firms, shape = np.arange(len(self.firm_names)), (len(self.firm_names), n)
            surplus = _selector(self._block_firm, self._blocks, shape)
            surplus -= _selector(np.repeat(firms, markets), self._sales.ravel(), shape)
            share, names = (
                fixed.sum() / len(firms),
                LazyNames("the energy balance of {}", self.firm_names),
            )
            owner: Vector | None = firms
            if self._lines.is_lossy:  # the operator must then see what its losses cost the firms
                losses = sparse.csr_array(sent.sum(axis=0)[None] / len(firms))
                surplus, owner = surplus - losses[np.zeros_like(firms)], None
            balances.append(LinearConstraint(surplus, share, share, owner=owner, name=names))
        return balances

    def gradient(self, x: Vector, y: Vector) -> Any:
        gradient = np.zeros(len(x))
        gradient[self._sales] = self._slope * (y + x[self._sales]) - self._intercept
        gradient[self._blocks] = self.grid.block_costs(x[self._blocks], 1)
        gradient[len(x) - len(self._lines.dc_lines) :] = self._lines.dc_costs
        return gradient

    def jacobian(self, x: Vector, y: Vector) -> Any:
        diagonal = np.zeros(len(x))
        diagonal[self._sales] = self._slope
        diagonal[self._blocks] = self.grid.block_costs(x[self._blocks], 2)
        return diagonal_matrix(diagonal), self._by_demand

    def _per_firm(self, per_block: Vector) -> Vector:
        return np.bincount(self._block_firm, per_block, len(self.firm_names))

    def _firm_costs(self, x: Vector) -> Vector:
        sales = x[self._sales]
        revenue = sales @ (self._intercept - self._slope * sales.sum(axis=0))
        return np.asarray(self._per_firm(self.grid.block_costs(x[self._blocks])) - revenue)

    def costs(self, x: Vector, y: Vector) -> Any:
        return np.append(
            self._firm_costs(x)[self._playing], self._lines.dc_costs @ self._into_dc_lines(x)
        )

    def _into_dc_lines(self, x: Vector) -> Vector:
        return x[len(x) - len(self._lines.dc_lines) :]

    def demand(self, result: Result) -> Vector:
        """Returns the MW per bus at `result`: the firms' sales or, for price takers, the load."""
        x, demand = result_x(self, result), self.grid.load * (not self._cournot) + 0.0
        demand[self._markets] = x[self._sales].sum(axis=0)
        return np.asarray(demand)

    def generation(self, result: Result) -> Vector:
        """Returns the MW per generator at `result`, in the file's order."""
        output = result_x(self, result)[self._blocks]
        return np.bincount(self.grid.block_generator, output, len(self.generator_firm))

    def generation_cost(self, result: Result) -> float:
        """Returns the cost of all generation at `result`, in $/h."""
        return float(self.grid.block_costs(result_x(self, result)[self._blocks]).sum())

    def prices(self, result: Result) -> Vector:
        """Returns the $/MWh per bus at `result`.

        That is the marginal price or, under Cournot, what consumers pay; NaN where there is none.
        """
        sold, prices = self.demand(result)[self._markets], np.full(len(self.grid.bus), np.nan)
        if not self._cournot:
            region = self._lines.region
            supplied = np.isin(region, region[self.grid.generator_bus[self.grid.block_generator]])
            return np.where(supplied, result.multipliers[0], prices)
        prices[self._markets] = self._intercept - self._slope * sold
        return prices

    def transmission_prices(self, result: Result) -> Vector:
        """Returns the $/MWh at `result` to move power to each bus from its island's reference."""
        result_x(self, result)
        nodal = result.multipliers[0]
        return np.asarray(nodal - nodal[self._lines.reference[self._lines.island]])

    def _per_branch(self, values: Vector) -> Vector:
        live = self._lines.branches
        return np.bincount(live, values[: len(live)], len(self.grid.rating))

    def branch_flows(self, result: Result) -> Vector:
        """Returns the MW per branch at `result`, from its first bus to its second."""
        return self._per_branch(result_x(self, result)[self._before :])

    def dc_line_flows(self, result: Result) -> Vector:
        """Returns the MW at `result` that enter each DC line at its first bus."""
        flows = np.zeros(len(self.grid.dc_lines.start) if self.grid.dc_lines else 0)
        flows[self._lines.dc_lines] = self._into_dc_lines(result_x(self, result))
        return flows

    def congested(self, result: Result) -> Vector:
        """Returns a mask of the branches whose rating or angle limit binds at `result`."""
        at_rating = np.abs(self.branch_flows(result)) >= (1 - AT_LIMIT) * self.grid.rating
        level = max(float(np.abs(result.multipliers[0]).max()), 1.0)
        of_angles = self._per_branch(result.multipliers[-2 if self.grid.user_rows else -1])
        return np.asarray(at_rating | (np.abs(of_angles) > AT_LIMIT * level))

    def firm_outputs(self, result: Result) -> Vector:
        """Returns the MW per firm at `result`, in the order of `firm_names`."""
        return self._per_firm(result_x(self, result)[self._blocks])

    def firm_profits(self, result: Result) -> Vector:
        """Returns the $/h per firm at `result`: revenue less generation cost, before any fees."""
        x = result_x(self, result)
        if self._cournot:
            return -self._firm_costs(x)
        prices = result.multipliers[0][self.grid.generator_bus[self.grid.block_generator]]
        return np.asarray(self._per_firm(prices * x[self._blocks]) - self._firm_costs(x))
