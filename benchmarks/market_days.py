"""Days on a grid, and the programs that other solvers get for them."""

import numpy as np
from scipy import sparse

from sparsegnep.networks import MarketGame, Storage

from .potentials import Program


def drawn_days(grid, hours, firms, batteries, seed=0):
    """Arguments of MarketGame: a daily wave of load, and batteries that the firms own in turn."""
    rng, time = np.random.default_rng(seed), np.arange(hours)
    profile = 0.8 - 0.15 * np.cos(2 * np.pi * (time - 4) / 24) + rng.uniform(-0.03, 0.03, hours)
    power = 0.1 * grid.load.sum() / max(batteries, 1) * rng.uniform(0.5, 1.5, batteries)
    storage = [
        Storage(bus, most, 4 * most, 0.9, firm=index % firms)
        for index, (bus, most) in enumerate(
            zip(rng.choice(grid.bus, batteries), power, strict=True)
        )
    ]
    rates = rng.choice([0.0, 0.4, 0.9], len(grid.generator_bus))
    return {"firms": firms, "load_profile": profile, "storage": storage, "emissions": rates}


def with_binding_cap(grid, arguments, solve, share=0.9):
    """The same with a cap at this share of what is emitted without one."""
    game = MarketGame(grid, **arguments)
    return arguments | {"emission_cap": share * game.emitted(solve(game)).sum()}


def _ones(rows, height):
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (height, len(rows)))


def day_program(grid, owner, arguments):
    """The optimal power flow of competitive firms, or the potential of Cournot firms (Hobbs 2001).

    It is written in angles, from the grid's tables alone. Each generator has one quadratic cost,
    and a Cournot firm's batteries count in its own balance. The first rows are the buses'
    balances; the variables begin with the outputs and then, under Cournot, the demands.
    """
    profile, storage = np.asarray(arguments["load_profile"]), arguments.get("storage", [])
    hours, buses, firms = len(profile), len(grid.bus), owner.max() + 1
    is_cournot, generator = arguments.get("behavior") != "competitive", grid.block_generator
    markets, load = np.flatnonzero((grid.load > 0) & is_cournot), np.outer(profile, grid.load)
    slope, intercept = 60 / (0.5 * load[:, markets]), 60 + 60 / 0.5
    load[:, markets] = 0.0
    fixed, live = load + grid.shunt, grid.branch_in_service
    across = (_ones(grid.branch_from[live], buses) - _ones(grid.branch_to[live], buses)).T
    flow = sparse.diags_array(1 / grid.reactance[live]) @ across
    offset = grid.shift[live] / grid.reactance[live]
    power, energy, efficiency = (
        np.array([getattr(item, name) for item in storage], dtype=float)
        for name in ("power", "energy", "efficiency")
    )
    at = _ones(np.array([np.argmax(grid.bus == item.bus) for item in storage], dtype=int), buses)
    most = (
        grid.block_ub
        * np.asarray(arguments.get("availability", np.ones(len(owner))))[..., generator]
    )
    free = np.where(grid.is_reference, 0.0, np.inf)
    variables = {  # curvature, linear cost, lb and ub, each as in one hour or in all
        "output": (
            2 * grid.block_cost[:, 2],
            grid.block_cost[:, 1],
            np.minimum(grid.block_lb, most),
            most,
        ),
        "demand": (slope, -intercept, -np.inf, np.inf),
        "sales": (np.tile(slope, firms), 0, 0, np.inf),
        "charging": (0, 0, 0, power),
        "discharging": (0, 0, 0, power),
        "level": (0, 0, 0, energy),
        "angle": (0, 0, -free, free),
    }
    widths = {name: np.broadcast(*parts).shape[-1] for name, parts in variables.items()}
    P, c, lb, ub = (
        np.concatenate(
            [
                np.broadcast_to(parts[k], (hours, widths[name])).ravel()
                for name, parts in variables.items()
            ]
        )
        for k in range(4)
    )

    def rows(in_time=None, **blocks):
        in_time = sparse.eye_array(hours) if in_time is None else sparse.csr_array(in_time)
        height = next(iter(blocks.values())).shape[0]
        whole = (
            blocks.get(name, sparse.csr_array((height, width))) for name, width in widths.items()
        )
        return sparse.hstack([sparse.kron(in_time, block) for block in whole], format="csr")

    each, before = sparse.eye_array(len(storage)), np.roll(np.eye(hours), 1, axis=0)
    balances = rows(
        output=_ones(grid.generator_bus[generator], buses),
        demand=-_ones(markets, buses),
        charging=-at,
        discharging=at,
        angle=-across.T @ flow,
    )
    levels = rows(level=each, charging=-each * efficiency, discharging=each)
    equalities = [
        (balances, (fixed - across.T @ offset).ravel()),
        (levels - rows(before, level=each), np.zeros(hours * len(storage))),
    ]
    if is_cournot:
        by_market = _ones(np.tile(np.arange(len(markets)), firms), len(markets))
        totals = rows(sales=by_market, demand=-sparse.eye_array(len(markets)))
        owns = _ones(np.array([item.firm for item in storage], dtype=int), firms)
        surplus = rows(
            output=_ones(owner[generator], firms),
            sales=-_ones(np.arange(firms).repeat(len(markets)), firms),
            charging=-owns,
            discharging=owns,
        )
        shares = (fixed.sum(axis=1) / firms).repeat(firms)
        equalities += [(totals, np.zeros(totals.shape[0])), (surplus, shares)]
    by_angles = np.sort([grid.angle_lb[live], grid.angle_ub[live]] / grid.reactance[live], axis=0)
    low = np.maximum(offset - grid.rating[live], by_angles[0])
    high = np.minimum(offset + grid.rating[live], by_angles[1])
    limits = [(rows(angle=flow), np.tile(low, hours), np.tile(high, hours))]
    if "ramp_limits" in arguments:
        change = rows(np.diff(np.eye(hours), axis=0), output=sparse.eye_array(len(generator)))
        ramp = np.tile(arguments["ramp_limits"][generator], hours - 1)
        limits.append((change, -ramp, ramp))
    if "emission_cap" in arguments:
        rates = sparse.csr_array(arguments["emissions"][None, generator])
        limits.append(
            (rows(np.ones((1, hours)), output=rates), [-np.inf], [arguments["emission_cap"]])
        )
    (A, b), (G, low, high) = zip(*equalities, strict=True), zip(*limits, strict=True)
    return Program(
        P=sparse.diags_array(P, format="csr"),
        c=c,
        A=sparse.vstack(A, format="csr"),
        b=np.concatenate(b),
        G=sparse.vstack(G, format="csr"),
        low=np.concatenate(low),
        high=np.concatenate(high),
        lb=lb,
        ub=ub,
        totals=sparse.csr_array((0, len(c))),
    )


def potential_of(game, result):
    """That of `day_program` at a Cournot result, where batteries count in their owners' sales."""
    parts = game._parts
    positions = parts.demand._held(result.x)
    markups = (parts.demand.slope.ravel() * positions**2).sum() / 2
    constant = len(game.hours) * game.grid.block_cost[:, 0].sum()
    return markups - game.welfare(result).total.sum() - constant
