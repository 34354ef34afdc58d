"""What every rank runs: `mpiexec -n 3 python -m mpi4py rank_checks.py NAME...`."""

import os
import signal
import sys
import time
import traceback
import zlib
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from rank_games import Ball, charging, firms, linear, part_of, planted, share, variables_of
from road_studies import random_study

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.flows import recognition
from sparsegnep.kernels import workers
from sparsegnep.networks import RoutingGame, read_tntp
from sparsegnep.ranks import team
from sparsegnep.ranks.across import NONE
from sparsegnep.ranks.across_ranks import AcrossRanks

comm = MPI.COMM_WORLD
LAST = comm.size - 1
ROADS = gallery.road_network(8, zones=12)


def _whole_way():
    """Stricter than the product: ranks must have come by the same calls, too."""
    calls = [(frame.f_code.co_name, line) for frame, line in traceback.walk_stack(None)]
    return float(zlib.crc32(str(calls).encode()))


def _watched(post, offences):
    """Work that may be on another thread must ask no other rank, with however many threads."""
    sharing_out = {f.__code__ for f in (workers.in_parallel, workers.side_by_side)}

    def watched(*given, **named):
        frame = sys._getframe()
        while frame and frame.f_code not in sharing_out:
            frame = frame.f_back
        if frame:
            offences.append("".join(traceback.format_stack()))
        return post(*given, **named)

    return watched


def joined(values):
    return np.concatenate(comm.allgather(values))


def both(whole, part, slower=1.3, **arguments):
    """The results of one rank and of all, which end alike in about as many iterations."""
    one = comm.bcast(None if comm.rank else sg.solve(whole, **arguments))
    many = sg.solve(part, comm=comm, **arguments)
    if not comm.rank:
        print(one.status, one.iterations, many.status, many.iterations, many.linear_solver)
    assert many.status == one.status, many.message
    assert many.iterations <= slower * one.iterations + 3
    assert len(set(comm.allgather(str((many.history, many.message, many.residuals))))) == 1
    return one, many


def order_statistics():
    values = np.random.default_rng(0).normal(size=3000) * 10.0 ** (np.arange(3000) % 7)
    values[:1200] = -2.5
    with team.team_of(comm) as ranks:
        across = AcrossRanks(ranks).sharing(np.arange(5))
        own = np.append(values[-5:], values[share(2995, comm)])
        for rank in (0, 17, 1000, 1499, 2500, 2999):
            assert across.ranked(own, rank) == np.sort(values)[rank]
        many = np.random.default_rng(1).normal(size=200_001)
        assert across.sharing(NONE).median(many[share(len(many), comm)]) == np.median(many)
        assert across.sum(own) == pytest.approx(values.sum())


def cournot():
    game = gallery.cournot_markets(300)
    for idle, mode in ((None, "auto"), (0, "krylov")):
        part = part_of(game, share(300, comm, idle))
        one, many = both(game, part, linear_solver=mode)
        assert many.success
        assert_allclose(joined(many.x), one.x, atol=1e-3)
        assert_allclose(joined(many.costs), one.costs, rtol=1e-5, atol=1e-4)
        assert_allclose(many.multipliers[1], one.multipliers[1], atol=1e-4)
        assert sg.verify(game, joined(many.x))
    assert sg.solve(part, many, comm=comm).iterations <= 2


def paper():
    game = gallery.cournot_markets(12)
    for method in ("linear", "superlinear"):
        own, steps, reference = share(12, comm), [], []
        sg.solve(game, method=method, callback=lambda step, to=reference: to.append(step.x))
        one, many = both(game, part_of(game, own), method=method)
        sg.solve(
            part_of(game, own),
            method=method,
            comm=comm,
            callback=lambda step, to=steps: to.append(step.x),
        )
        assert many.success
        assert_allclose(steps, np.array(reference)[:, variables_of(game, own)], atol=1e-8)
        for name in ("potential", "mu", "step"):
            figures = (
                [getattr(record, name) for record in run.history[:-2]] for run in (many, one)
            )
            assert_allclose(*figures, rtol=1e-4)


def planted_games():
    for seed in range(int(os.environ.get("SPARSEGNEP_RANDOM_GAMES", 8))):
        game, x, unit = planted(seed)
        _, many = both(game, part_of(game, share(len(game.sizes), comm)), slower=2)
        assert_allclose(joined(many.x) / unit, x / unit, atol=1e-3)


def awkward_games():
    """Linear costs, free variables, shared equalities, and constraints that cannot be met."""
    for seed in range(int(os.environ.get("SPARSEGNEP_RANDOM_GAMES", 8))):
        game = linear(seed)
        part = part_of(game, share(len(game.sizes), comm))
        _, many = both(game, part, slower=3)
        assert many.status == ("infeasible" if seed % 3 == 2 else "solved")
        assert not many.success or sg.verify(game, joined(many.x))
        assert not many.success or sg.verify(part, many, comm=comm)


def vehicles():
    for idle, takers in ((None, False), (LAST, True)):
        whole, model = (
            charging(60, own, price_takers=takers) for own in (np.arange(60), share(60, comm, idle))
        )
        one, many = both(whole, model)
        assert many.success
        assert_allclose(model.value(many, "load"), whole.value(one, "load"), atol=1e-5)
        assert_allclose(model.multiplier(many, "cap"), whole.multiplier(one, "cap"), atol=1e-3)
        assert sg.verify(whole, joined(many.x))
        assert sg.verify(model, many, comm=comm)
    _, many = both(
        *(charging(60, own, cap=0.3) for own in (np.arange(60), share(60, comm))), slower=3
    )
    assert many.status == "infeasible"
    assert "cap" in many.conflict[0]


def several_families():
    """Sums at places, and a family of which some ranks have no member."""

    def market(large, small):
        model, sold, sales = sg.Model(), 0, []
        families = model.players(len(large), "large"), model.players(len(small), "small")
        places = [(own[:, None] + np.arange(2)) % 5 for own in (large, small)]
        for family, where in zip(families, places, strict=True):
            sales.append(family.variable(2, lb=0))
            sold += family.sum(sales[-1], at=where, size=5)
        sold = model.aggregate(sold, name="sold")
        for family, q, where, own in zip(families, sales, places, (large, small), strict=True):
            price = family.take(30 / (1 + sold), where)
            family.maximize(ca.dot(price, q) - family.data(1 + own / 9) * ca.sumsqr(q))
        model.subject_to(sold <= 3)
        return model

    whole = market(np.arange(8), np.arange(1))
    for idle in (None, LAST):
        model = market(share(8, comm, idle), share(1, comm))
        one, many = both(whole, model)
        assert_allclose(model.value(many, "sold"), whole.value(one, "sold"), atol=1e-6)


def formulas():
    whole, model = firms(np.arange(5)), firms(share(5, comm))
    one, many = both(whole, model)
    assert_allclose(joined(many.x), one.x, atol=1e-5)
    assert model.value(many, "price") == pytest.approx(whole.value(one, "price"))
    assert model.multiplier(many, "water") == pytest.approx(
        whole.multiplier(one, "water"), abs=1e-5
    )
    assert sg.verify(model, many, comm=comm)
    verdict = sg.verify(model, 0.8 * many.x, comm=comm)
    assert "No equilibrium: firm" in verdict.message
    assert_allclose(
        joined(verdict.gains), sg.verify(whole, 0.8 * one.x).gains, rtol=1e-3, atol=1e-5
    )
    many = sg.solve(firms(share(5, comm), bent=True), comm=comm)
    assert many.success
    assert sg.verify(firms(np.arange(5), bent=True), joined(many.x))
    _, many = both(Ball(np.arange(6)), Ball(share(6, comm)))
    assert_allclose(joined(many.x), 2 * np.arange(1, 7) / np.sqrt(91), atol=1e-6)


def unlike_ranks():
    """The first rank lacks what the others have: terms in a row, readers of a sum, constraints."""

    def model_of(own, has_rows):
        model = sg.Model()
        crowd = model.players(len(own))
        s = crowd.variable(2, lb=0)
        crowd.minimize(ca.sumsqr(s - [1, 10]))
        sums = crowd.sum(s[0]), crowd.sum(s[1]), crowd.sum(s[0] * s[1])
        players = [model.player() for _ in own]
        x = [player.variable(lb=0) for player in players]
        for index, player, q in zip(own, players, x, strict=True):
            player.minimize((q - sums[int(index > 0)] / 4) ** 2)
        if has_rows:
            model.subject_to(ca.dot(1.0 * (own > 0), ca.vertcat(*x)) <= 2)
        return model, sums[2], ca.vertcat(*x)

    for has_rows in (False, True):
        (whole, _, all_x), (model, unread, x) = (
            model_of(own, has_rows) for own in (np.arange(comm.size), np.array([comm.rank]))
        )
        one, many = both(whole, model)
        assert_allclose(comm.allgather(model.value(many, x)), whole.value(one, all_x), atol=1e-6)
        assert model.value(many, unread) == pytest.approx(10 * comm.size)
    with pytest.raises(ValueError, match="before the solve"):
        model.value(many, model.aggregate(x))
    copies = sg.LinearConstraint(np.ones((2, 2)), ub=1, owner=[0, 1])
    game = sg.QuadraticGame([1, 1], np.eye(2), [-3, -3], constraints=[copies] * (comm.rank > 0))
    assert_allclose(sg.solve(game, comm=comm).x, 0.5 if comm.rank else 3)


def saddles():
    """The last rank's player starts on a maximum."""
    model = sg.Model()
    q = (player := model.player()).variable(lb=-1, ub=1, start=0)
    total = model.aggregate(q)
    player.minimize(q**2 * (-1 if comm.rank == LAST else 1) + 0.01 * (total - q) ** 2)
    assert "No equilibrium" in sg.verify(model, [0.0], comm=comm).message
    result = sg.solve(model, comm=comm)
    assert result.success
    assert_allclose(np.abs(result.x), comm.rank == LAST, atol=1e-6)


def verification():
    game = gallery.cournot_markets(40)
    own = share(40, comm)
    part, x = part_of(game, own), sg.solve(game).x
    for factor, variational in ((1, False), (0.9, False), (0.9, True), (1.5, False)):
        one = sg.verify(game, factor * x, variational=variational)
        many = sg.verify(
            part, factor * x[variables_of(game, own)], variational=variational, comm=comm
        )
        assert bool(many) == bool(one) == (factor == 1)
        assert many.violation == pytest.approx(one.violation, abs=1e-9)
        assert_allclose(joined(many.gains), one.gains, rtol=1e-3, atol=1e-3)


def _same_traffic(roads, slower=1.5, **arguments):
    whole, part = RoutingGame(roads, **arguments), RoutingGame(roads, **arguments, comm=comm)
    assert_array_equal(joined(part.sizes), whole.sizes)
    one, many = both(whole, part, slower)
    if many.success:
        assert abs(part.relative_gap(many)) < 1e-7
        if comm.rank == LAST:  # these ask no other rank
            assert_allclose(part.class_flows(many), whole.class_flows(one), atol=0.05)
            for figure in ("beckmann_objective", "welfare", "revenue"):
                assert getattr(part, figure)(many) == pytest.approx(getattr(whole, figure)(one))
            assert_allclose(part.link_flows(many), whole.link_flows(one), atol=0.05)
            assert part.total_cost(many) == pytest.approx(whole.total_cost(one))
    return part, many


def roads():
    _same_traffic(ROADS)
    _same_traffic(gallery.road_network(5, zones=2), fleets=[0.3, 0.7])  # some ranks get no player
    roads, study = random_study(0)
    study |= {"elasticity": 0.5, "fleets": [0.2]}
    whole, (game, result) = RoutingGame(roads, **study), _same_traffic(roads, **study)
    alone = comm.bcast(None if comm.rank else sg.solve(whole))
    assert_allclose(game.trips(result), whole.trips(alone), rtol=1e-5)
    assert game.welfare(result) == pytest.approx(whole.welfare(alone))
    assert "the trip from" in _same_traffic(replace(ROADS, no_through=ROADS.nodes))[1].message
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recognition, "FEWEST_VARIABLES", 0)
        patch.setattr(recognition, "GRAPH_ARCS", 200)
        _same_traffic(ROADS, behavior="wardrop", fleets=[0.1])
        game = RoutingGame(ROADS, comm=comm)
        assert_array_equal(*(sg.solve(game, options=sg.Options(threads=n)).z for n in (1, 3)))
        game, result = _same_traffic(ROADS, capacity_factor=1.3)
        assert "working set" in result.seconds
        assert game.binding_links(result).any()
        assert sg.verify(game, result)
        assert _same_traffic(ROADS, capacity_factor=0.5)[1].status == "infeasible"


def anaheim():
    folder = Path(os.environ["SPARSEGNEP_DATA"]) / "tntp"
    roads = read_tntp(folder / "Anaheim_net.tntp", folder / "Anaheim_trips.tntp")
    game, result = _same_traffic(roads)
    planner = RoutingGame(roads, fleets=[1.0])
    free, best = game.link_flows(result), planner.link_flows(sg.solve(planner))
    relieved = (best < 0.98 * free) & (free > np.median(free))
    limits = comm.bcast(np.where(relieved, best + 0.1 * (free - best), np.inf))
    game, result = _same_traffic(roads, link_limits=limits)
    assert game.binding_links(result).sum() > 100


def refusals():
    def refused(words, game, **arguments):
        with pytest.raises(ValueError, match=words):
            sg.solve(game, comm=comm, **arguments)

    def capped(limit, rows=1):
        cap = sg.LinearConstraint(np.ones((rows, 1)), ub=limit, name="cap")
        return sg.QuadraticGame([1], [[1]], [-5], constraints=cap)

    def model_with(write):
        model = sg.Model()
        q = (player := model.player()).variable(lb=0)
        player.minimize((q - 1) ** 2)
        write(model, q)
        return model

    last = int(comm.rank == LAST)
    refused("disagree on the limits of cap", capped(1 + last))
    refused("number of shared rows", capped(1, 1 + last))
    refused("disagree on tol", capped(1), tol=1e-6 * (1 + last))
    refused("tol must", capped(1), tol=-1 if last else 1e-8)
    refused("must be a Game", "a game" if last else capped(1))
    refused("no rank has a player", None)
    refused("disagree on the network", RoutingGame(ROADS.with_demand_scale(1 + last), comm=comm))
    refused("pass comm to RoutingGame", RoutingGame(ROADS))
    with pytest.raises(ValueError, match="one rank's players only"):
        sg.KKTSystem(RoutingGame(ROADS, comm=comm))
    refused("disagree on the constant", model_with(lambda m, q: m.subject_to(q <= 1 + last)))
    refused("not linear", model_with(lambda m, q: m.subject_to(q**2 <= 1)))
    refused("not linear", model_with(lambda m, q: m.subject_to(ca.fmax(q - 20, 0) ** 3 <= 1)))
    refused("look alike", model_with(lambda m, q: m.subject_to(q * last == q * (1 - last))))
    refused("same constant", model_with(lambda m, q: m.aggregate(q + 3)))
    refused("with states", model_with(lambda m, q: m.define(s := m.state(1), s == q)))
    refused("number of prices", model_with(lambda m, q: m.clear(p := m.price(1 + last), p - q)))


def failures():
    """On one rank, at every stage of a solve."""
    for evaluation in (1, 2, 5, 9, 14):

        class Faulty(Ball):
            left = evaluation

            def gradient(self, x, y):
                self.left -= 1
                if comm.rank == LAST and not self.left:
                    raise ZeroDivisionError("on purpose")
                return super().gradient(x, y)

        own = share(6, comm, 0 if evaluation == 5 else None)
        with pytest.raises(ZeroDivisionError, match="on purpose"):
            sg.solve(Faulty(own) if len(own) else None, comm=comm)
    game, last = Ball(share(6, comm)), comm.rank == LAST
    assert sg.solve(game, comm=comm, time_limit=0 if last else None).status == "time_limit"
    result = sg.solve(game, comm=comm, callback=lambda step: last and step.iteration == 2)
    assert (result.status, result.iterations) == ("interrupted", 2)
    with pytest.raises(RuntimeError, match="parted ways"):
        sg.solve(
            part_of(gallery.cournot_markets(8), share(8, comm)),
            comm=comm,
            callback=lambda step: last and step.z,
        )


def checkpoints():
    folder, own = Path.cwd(), share(40, comm)
    game = part_of(whole := gallery.cournot_markets(40), own)
    straight = sg.solve(game, comm=comm)
    each_step = sg.Options(checkpoint_interval=1e-9)

    def signalled(step):
        if comm.rank == LAST and step.iteration == 3:
            os.kill(os.getpid(), signal.SIGTERM)

    def raising(step):
        if comm.rank == LAST and step.iteration == 6:
            raise KeyError("on purpose")

    arguments = {"comm": comm, "checkpoint": folder / "state.npz", "options": each_step}
    stopped = sg.solve(game, callback=signalled, **arguments)
    assert (stopped.status, stopped.iterations) == ("interrupted", 3)
    assert "SIGTERM" in stopped.message
    with pytest.raises(KeyError):
        sg.solve(game, callback=raising, **arguments)
    seen = []
    resumed = sg.solve(game, callback=lambda step: seen.append(step.iteration), **arguments)
    assert seen[0] == 6
    assert_array_equal(resumed.z, straight.z)
    with pytest.raises(ValueError, match="only a routing game can resume"):
        sg.solve(whole, checkpoint=folder / "state.npz")


def idle_signal():
    """The first rank has no player, and its signal still stops the others."""
    pids, own = comm.allgather(os.getpid()), share(6, comm, idle=0)

    def signalled(step):
        if comm.rank == LAST and step.iteration == 1:
            os.kill(pids[0], signal.SIGUSR1)
            time.sleep(0.2)

    result = sg.solve(Ball(own) if len(own) else None, comm=comm, callback=signalled)
    assert result.status == "interrupted"


def run(checks):
    """Those that the command line names."""
    offences = []
    team._place, team.Team.post = _whole_way, _watched(team.Team.post, offences)
    for name in sys.argv[1:]:
        checks[name]()
        assert not offences, offences[0]
        if not comm.rank:
            print("passed", name, flush=True)


if __name__ == "__main__":
    run(globals())
