"""What every rank runs, for games whose shared rows are mostly of one rank's players alone."""

import errno
import gc
import os
import shutil
import time
import weakref
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from rank_checks import LAST, ROADS, both, comm, joined, run
from rank_games import (
    charging,
    farm_markets,
    linear,
    market_ring,
    nested_ring,
    part_of,
    planted,
    ring_road,
    share,
    variables_of,
)
from scipy import sparse

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.analysis.responses import Responses
from sparsegnep.flows import shifts
from sparsegnep.gallery.networks import drawn
from sparsegnep.linalg.interface import SparseSum
from sparsegnep.networks import RoutingGame
from sparsegnep.ranks import team, waiting
from sparsegnep.ranks.across_ranks import AcrossRanks
from sparsegnep.runtime import checkpoint_parts
from sparsegnep.solver.loop import Run

GAMES = int(os.environ.get("SPARSEGNEP_RANDOM_GAMES", 8))
SPLIT = "access_tree", "feeder", "grid_storage", "multipath", "peer_trading", "scale_free"


def network_games():
    for name in SPLIT:
        whole, part = (gallery.network_game(name, 2000, comm=ranks) for ranks in (None, comm))
        one, many = both(whole, part)
        assert many.success
        has_operator = name in ("feeder", "grid_storage")  # who has no cost, on each rank
        players = len(one.costs) - has_operator
        own = drawn(name, 2000, 0).split(comm.size)[:players] == comm.rank
        costs = many.costs[: len(many.costs) - has_operator]
        assert_allclose(costs, one.costs[:players][own], rtol=1e-4, atol=1e-4)
        assert_allclose(many.multipliers[-1], one.multipliers[-1], rtol=1e-3, atol=1e-3)
        assert sg.verify(part, many)
        assert sg.solve(part, many).iterations <= 2
    with pytest.raises(ValueError, match="too few players"):
        gallery.network_game("gas_seasons", comm=comm)


def the_same_iterates():
    """Shared rows alone tie these variables, so the start takes its means across the ranks."""
    whole, part = (gallery.network_game("multipath", 3000, comm=on) for on in (None, comm))
    one, many = (sg.solve(game, linear_solver="krylov", max_iter=5) for game in (whole, part))
    assert_allclose(*([record.mu for record in each.history] for each in (many, one)), rtol=1e-7)


def planted_networks():
    for seed in range(GAMES):
        game, x, unit = planted(seed, reach=1)
        part = part_of(game, share(len(game.sizes), comm))
        for mode in ("direct", "krylov"):
            _, many = both(game, part, slower=2, linear_solver=mode)
            assert_allclose(joined(many.x) / unit, x / unit, atol=1e-3)


def awkward_networks():
    for seed in range(GAMES):
        game = linear(seed, reach=1)
        part = part_of(game, share(len(game.sizes), comm))
        _, many = both(game, part, slower=3)
        assert many.status == ("infeasible" if seed % 3 == 2 else "solved")
        assert not many.success or sg.verify(game, joined(many.x))
        assert not many.success or sg.verify(part, many.x, comm=comm)


def nested_sums():
    for curved in (False, True):
        whole, part = (
            nested_ring(12, own, curved=curved) for own in (np.arange(12), share(12, comm))
        )
        one, many = both(whole, part)
        assert many.success
        assert_allclose(joined(many.x), one.x, atol=1e-5)
        assert_allclose(part.value(many, "fumes"), whole.value(one, "fumes"), atol=1e-5)
        assert_allclose(part.multiplier(many, "air"), whole.multiplier(one, "air"), atol=1e-4)
        refusal = sg.verify(part, 0.9 * many.x, comm=comm)
        assert "No equilibrium" in refusal.message
        expected = sg.verify(whole, 0.9 * one.x).gains
        assert_allclose(joined(refusal.gains), expected, rtol=1e-4)


def a_variance():
    """Its sum reads the mean, so that its slope is a sum that reads the mean too."""

    def model_of(own):
        model = sg.Model()
        crowd = model.players(len(own))
        x = crowd.variable(lb=0)
        crowd.minimize((x - crowd.data(1.0 * own)) ** 2)
        model.subject_to(crowd.sum((x - crowd.sum(x) / 6) ** 2) <= 0.2)
        return model

    one, many = both(model_of(np.arange(6)), model_of(share(6, comm)))
    assert_allclose(joined(many.x), one.x, atol=1e-6)


def weights():
    """Price takers gain together against any multipliers but their own."""
    own = share(20, comm)
    model = charging(20, own, price_takers=True)
    result = sg.solve(model, comm=comm, weights=1.0 + own % 3)
    assert sg.verify(model, result, comm=comm)
    with pytest.raises(ValueError, match="one rank's part"):
        model.residuals(result)


def prices():
    for count, curved, idle in ((12, False, None), (12, True, 0), (150, True, None)):
        whole = market_ring(count, np.arange(count), curved=curved)
        part = market_ring(count, share(count, comm, idle), curved=curved)
        one, many = both(whole, part)
        assert many.success
        assert_allclose(part.value(many, "price"), whole.value(one, "price"), atol=1e-5)
        assert_allclose(part.multiplier(many, "road"), whole.multiplier(one, "road"), atol=1e-4)
        assert_allclose(many.bound_multipliers[-count:], one.bound_multipliers[-count:], atol=1e-4)
        assert sg.verify(part, many, comm=comm)
        assert sg.verify(part, many.x, comm=comm)
        assert sg.solve(part, many, comm=comm).iterations <= 2
    dearer = many.x.copy()
    dearer[-2] += 0.1
    assert "No equilibrium" in sg.verify(part, dearer, comm=comm).message
    sg.solve(part, comm=comm, checkpoint="prices.npz", max_iter=3)
    assert_array_equal(sg.solve(part, comm=comm, checkpoint="prices.npz").z, many.z)


def a_guess_that_clears():
    for elasticity in (0.0, 1.0):
        model = farm_markets(400, share(400, comm), elasticity=elasticity)
        cold = sg.solve(model, comm=comm)
        warm = sg.solve(model, cold.x, comm=comm)
        assert warm.success
        assert warm.iterations <= cold.iterations
        with pytest.MonkeyPatch.context() as patch:
            patch.delattr(Responses, "_respond")  # multipliers must prove it
            assert sg.verify(model, cold.x, comm=comm)


def few_messages():
    """A ring has the same interface at any length."""
    sent, add_up = [], team._add_up

    def per_iteration(count):
        marks, model = [], ring_road(count, share(count, comm))
        sg.solve(
            model, comm=comm, linear_solver="direct", callback=lambda _: marks.append(len(sent))
        )
        steps = [sent[start:stop] for start, stop in pairwise(marks[2:7])]
        return np.median([*map(len, steps)]), np.median([*map(sum, steps)])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            team, "_add_up", lambda *given: (sent.append(given[1].nbytes), add_up(*given))
        )
        (_, of_short), (calls, of_long) = per_iteration(600), per_iteration(6000)
    assert calls <= 30
    assert of_long <= 1.5 * of_short


def unforeseen_sums():
    """After one sum over the interface, others and single numbers take one message each."""
    sent, add_up, terms = [], team._add_up, np.arange(1000.0)
    with team.team_of(comm) as ranks, pytest.MonkeyPatch.context() as patch:
        ranks.interface_length = len(terms)
        ranks.post(terms)()
        patch.setattr(team, "_add_up", lambda *given: (sent.append(0), add_up(*given)))
        assert_array_equal(ranks.post_own(comm.rank)(), np.arange(comm.size))
        assert_array_equal(ranks.post(terms[:500])(), comm.size * terms[:500])
        assert_array_equal(ranks.post(terms)(), comm.size * terms)
    assert len(sent) == 3


def few_messages_on_roads():
    """Sweeps are to a pass what Krylov iterations are to a step, and take a message a turn."""
    calls, marks, add_up, swept = [], [], team._add_up, shifts._Group._swept
    reach, game = Run.reach, RoutingGame(gallery.road_network(20, zones=60), comm=comm)

    def sweeping(*given):
        before = len(calls)
        wasted = swept(*given)
        in_sweeps.append(len(calls) - before)
        del calls[before:]
        return wasted

    in_sweeps = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(team, "_add_up", lambda *given: (calls.append(0), add_up(*given)))
        patch.setattr(shifts._Group, "_swept", sweeping)
        patch.setattr(Run, "reach", lambda *given: (marks.append(len(calls)), reach(*given)))
        assert sg.solve(game).success
    assert np.median(in_sweeps) == comm.size
    assert np.median(np.diff(marks)) <= 30


def nothing_is_kept():
    model = ring_road(60, share(60, comm))
    assert sg.solve(model, comm=comm).success
    program = weakref.ref(model._draft.derivatives.written.program)
    del model
    gc.collect()
    assert program() is None


def responses_apart():
    """Under weights only best responses prove x, and shared equalities leave those no interior."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        A = rng.uniform(-0.5, 2, (6, 16)) * (rng.random((6, 16)) < 0.4)
        values, room = A @ rng.uniform(0.1, 1, 16), np.tile([0, 0.1, 0.3], 2)
        rows = sg.LinearConstraint(A, lb=values - room, ub=values + room)
        Q, c = np.diag(np.arange(16.0) // 8), rng.uniform(-5, 1, 16)
        game, own = sg.QuadraticGame([2] * 8, Q, c, lb=0, ub=2, constraints=[rows]), share(8, comm)
        x = sg.solve(game, weights=rng.uniform(0.5, 2, 8)).x
        assert sg.verify(part_of(game, own), x[variables_of(game, own)], comm=comm)


def stored_checkpoints():
    """Two ranks wrote them at iteration 3. In version 3, each holds all shared rows."""
    whole, part = (ring_road(12, own) for own in (np.arange(12), share(12, comm)))
    for version in (3, 4):
        if not comm.rank:
            samples = Path(__file__).with_name("samples")
            shutil.copytree(samples / f"ring_v{version}", f"v{version}")
        comm.Barrier()
        steps, path = [], f"v{version}/state.npz"
        resumed = sg.solve(part, comm=comm, checkpoint=path, callback=steps.append)
        assert (steps[0].iteration, resumed.status) == (3, "solved")
        assert_allclose(joined(resumed.x), sg.solve(whole).x, atol=1e-6)


def a_lonely_call():
    game, warned = RoutingGame(ROADS, comm=comm), []
    result = sg.solve(game)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(waiting.log, "warning", lambda text, *parts: warned.append(text % parts))
        time.sleep(2 * (comm.rank == LAST))
        game.relative_gap(result)
    assert ("all ranks must call relative_gap" in "".join(warned)) == (comm.rank != LAST)


def large_matrices():
    """They travel in several messages, and a rank that has no memory for one tells all."""
    terms = [
        sparse.random_array((50, 50), density=0.2, rng=rank, format="csc")
        for rank in range(comm.size)
    ]
    zeros = np.zeros
    with team.team_of(comm) as ranks, pytest.MonkeyPatch.context() as patch:
        patch.setattr(team, "MESSAGE", 100)
        total = SparseSum(AcrossRanks(ranks))(terms[comm.rank])
        assert_allclose(total.toarray(), sum(terms).toarray())
        for allowed in range(12):
            allocations = iter(range(allowed))

            def scarce(*given, left=allocations, **named):
                if comm.rank == LAST and np.prod(given[0]) > 100 and next(left, None) is None:
                    raise MemoryError("on purpose")
                return zeros(*given, **named)

            patch.setattr(np, "zeros", scarce)
            try:
                with ranks.together():
                    SparseSum(AcrossRanks(ranks))(terms[comm.rank])
            except MemoryError:
                continue
            break
        assert 0 < allowed < 11


def failed_saves():
    """One rank's disk is full, so the others' parts are of no use."""
    model, write = ring_road(12, share(12, comm)), checkpoint_parts.write_archive
    arguments = {"comm": comm, "checkpoint": "full.npz"}
    sg.solve(model, max_iter=2, **arguments)

    def without_room(*given):
        if comm.rank == LAST:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*given)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checkpoint_parts, "write_archive", without_room)
        result = sg.solve(model, options=sg.Options(checkpoint_interval=1e-9), **arguments)
    assert "could not be saved" in result.message
    assert len(list(Path("full.npz.parts").iterdir())) <= 2 * comm.size - 1
    comm.Barrier()
    assert_array_equal(sg.solve(model, **arguments).z, result.z)


if __name__ == "__main__":
    run(globals())
