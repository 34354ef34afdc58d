"""Compiled loops against SciPy, dense algebra, and the path that small games take."""

import numpy as np
import pytest
from flow_games import random_flow_parts
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse import csgraph

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.flows import rounds, shifts
from sparsegnep.flows.first_flows import first_flows
from sparsegnep.flows.penalties import Penalties
from sparsegnep.flows.pricing import TRACE, ArcCosts, price
from sparsegnep.flows.recognition import find_flows
from sparsegnep.flows.segments import in_series
from sparsegnep.flows.shifts import shifted
from sparsegnep.games.compilation import CompiledGame
from sparsegnep.kernels import paths, workers
from sparsegnep.kernels.entrywise import entrywise, extreme
from sparsegnep.kernels.lookups import indexed, marked, searched, stable_order
from sparsegnep.kernels.matrix_products import MatrixProduct
from sparsegnep.kernels.products import dense_product, product
from sparsegnep.kernels.sums import sums_by
from sparsegnep.kkt import augmented
from sparsegnep.networks import RoutingGame
from sparsegnep.problem.assembly import Assembly
from sparsegnep.problem.network_rows import incidence
from sparsegnep.problem.patterns import column_components, column_maxima, entry_rows, times_mirrored


def random_matrix(rows, columns, seed):
    rng = np.random.default_rng(seed)
    places = rng.integers(rows, size=3 * rows), rng.integers(columns, size=3 * rows)
    return sparse.csr_array((rng.normal(size=3 * rows), places), (rows, columns))


@pytest.mark.parametrize("threads", [1, 3])
def test_lookups(threads):
    rng, size = np.random.default_rng(0), 9 * workers.CHUNK + 1
    table, places = np.sort(rng.integers(999, size=size, dtype=np.int16)), rng.permutation(size)
    with workers.working(threads, 0):
        for index in (places, places - 5, places[:7], places % 3 == 0, slice(4, None)):
            assert_array_equal(indexed(table, index), table[index], strict=True)
        assert_array_equal(searched(table, places % 999), table.searchsorted(places % 999))
        assert_array_equal(marked(places % 3 == 0), np.flatnonzero(places % 3 == 0), strict=True)
        with pytest.raises(IndexError):
            indexed(table, places + 1)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("last", [0.0, 99.0, -99.0, np.nan])
def test_extremes(threads, last):
    values = np.append(np.random.default_rng(0).normal(size=13 * workers.CHUNK), last)
    with workers.working(threads, 0):
        for given in (values, values[:0], values[1:].reshape(2, -1)):
            assert_array_equal(extreme(np.maximum, given, 0), given.max(initial=0))
            assert_array_equal(extreme(np.minimum, given, -9), given.min(initial=-9))


@pytest.mark.parametrize("largest", [1, 999, 2**44 - 1, 2**44, 2**62])
def test_a_stable_order_is_numpys_whether_or_not_keys_leave_room(largest):
    rng = np.random.default_rng(0)
    keys = rng.choice(np.append(rng.integers(largest, size=99), largest), 9 * workers.CHUNK + 1)
    with workers.working(3, 0):
        for given in (keys, np.tile(np.sort(keys[::2]), 2), keys[:9]):
            assert_array_equal(stable_order(given), np.argsort(given, kind="stable"), strict=True)


@pytest.mark.parametrize("threads", [1, 3])
def test_an_entrywise_formula_gives_what_it_does_on_whole_vectors(threads):
    def formula(first, second, number):
        return np.log(first) / second + number, first > number

    first, second = np.random.default_rng(0).integers(-1, 9, (2, 9 * workers.CHUNK + 1))
    with workers.working(threads, 0), np.errstate(all="ignore"):
        both = entrywise(formula)(first, second, 2), formula(first, second, 2)
        for found, expected in zip(*both, strict=True):
            assert_array_equal(found, expected, strict=True)


def test_a_dense_product_is_the_same_on_any_threads():
    rng, found = np.random.default_rng(0), []
    rows, vector = (
        rng.normal(size=(5, 9 * workers.CHUNK + 1)),
        rng.normal(size=9 * workers.CHUNK + 1),
    )
    for threads in (1, 3):
        with workers.working(threads, workers.COMPILED_FROM):
            found.append(dense_product(rows, vector))
    assert_array_equal(*found)
    assert_allclose(found[0], rows @ vector, rtol=1e-10)


def test_the_rows_of_many_entries():
    matrix = random_matrix(3 * workers.CHUNK, 50, 0)
    with workers.working(3, workers.COMPILED_FROM):
        assert_array_equal(entry_rows(matrix), matrix.tocoo().row)


@pytest.mark.parametrize("first", ["csr", "csc"])
@pytest.mark.parametrize("second", ["csr", "csc"])
def test_a_matrix_times_a_mirrored_one(first, second, kernels_for_all):
    A, B = random_matrix(90, 20, 0).asformat(first), random_matrix(20, 90, 1).asformat(second)
    with workers.working(3, workers.COMPILED_FROM):
        found = times_mirrored(A, B).toarray()
    assert found.any()
    assert_array_equal(found, A.toarray() * B.toarray().T)


@pytest.mark.parametrize("threads", [1, 3])
def test_products(threads, kernels_for_all):
    A, B, rng = random_matrix(900, 700, 0), random_matrix(700, 800, 1), np.random.default_rng(2)
    v, labels = rng.normal(size=700), rng.integers(5, size=700, dtype=np.int32)
    with workers.working(threads, 0):
        for matrix in (A, A.tocsc()):
            assert_allclose(product(matrix, v), A.toarray() @ v, atol=1e-13)
            assert_allclose(product(matrix, v, absolute=True), abs(A.toarray()) @ v, atol=1e-13)
        assert_allclose(sums_by(labels, v, 6), np.bincount(labels, v, 6))
        for right, keep in ((B, np.asarray), (A.T.tocsr(), np.tril)):
            multiply = MatrixProduct(A, right, lower=keep is np.tril)
            found = multiply.pattern.astype(float)
            found.data = multiply(A, v, right)
            assert_allclose(found.toarray(), keep(A.toarray() * v @ right.toarray()), atol=1e-13)
        with pytest.raises(ValueError, match="does not fit"):
            product(A, v[1:])


@pytest.mark.parametrize("unknowns", [0, workers.COMPILED_FROM])
@pytest.mark.parametrize("power", [1, 0, -1])
def test_column_maxima(unknowns, power):
    A, rng = random_matrix(90, 70, 0), np.random.default_rng(2)
    A.data[::7] = 0.0
    of_rows, ceilings, dense = rng.uniform(size=90), rng.uniform(size=70), abs(A.toarray())
    of_rows[:6] = 3 * [np.inf, np.nan]
    with np.errstate(all="ignore"), workers.working(1, unknowns):
        terms = np.where(dense > 0, of_rows[:, None] * dense**power, 0)
        for matrix, below in ((A, np.inf), (A.tocsc(), ceilings)):
            expected = np.where(terms < below, terms, 0).max(axis=0)
            assert_allclose(column_maxima(matrix, of_rows, power, below), expected)


@pytest.mark.parametrize("seed", range(10))
def test_cheapest_paths_from_any_earlier_tree(seed):
    """Whole costs, many of them 0, make ties and free cycles."""
    rng, parts = np.random.default_rng(seed), random_flow_parts(seed, nodes=40, links=150)
    (flow_graph,) = find_flows(CompiledGame(sg.QuadraticGame(**parts)).problem).graphs
    graph, size = flow_graph.graph, len(flow_graph.graph.demand)
    for _ in range(5):
        cost, dense = 1.0 * rng.integers(4, size=len(graph.tail)), np.full((size, size), np.inf)
        np.minimum.at(dense, (graph.tail, graph.head), cost)
        links = csgraph.csgraph_from_dense(dense, null_value=np.inf)
        expected = csgraph.dijkstra(links, indices=graph.sources, min_only=True)
        distance, _ = flow_graph.distances(cost)
        reached = np.isfinite(expected)
        assert_array_equal(distance[reached], expected[reached])
        x = np.zeros(len(cost))
        paths.load(
            graph, flow_graph.tree(paths.excesses(graph, cost, distance, x)[0], distance), x, 0.0
        )
        assert_allclose(paths.surpluses(graph, x), 0, atol=1e-12)
        assert cost @ x == pytest.approx(graph.demand[reached] @ expected[reached])


@pytest.mark.parametrize(
    "arguments", [{}, {"behavior": "wardrop", "fleets": [0.3]}, {"capacity_factor": 2.6}]
)
def test_shifts_conserve_flow_and_approach_the_equilibrium(arguments, small_games_too):
    game = RoutingGame(gallery.road_network(7, zones=10).with_demand_scale(2), **arguments)
    flows, (balances, *_) = find_flows(CompiledGame(game).problem), game.constraints
    prices = first_flows(flows, None, np.zeros(len(flows.limits)))
    for _ in range(20):
        with np.errstate(all="ignore"):
            penalties = Penalties(prices, np.full(len(flows.limits), np.inf))
            prices = price(ArcCosts(flows, *shifted(prices, penalties)))
        assert prices.x.min() > 0
        assert_allclose(balances.A @ prices.x, balances.lb, atol=1e-6)
    whole = sg.solve(game, options=sg.Options(working_set=False))
    assert_allclose(
        game._aggregates(prices.x), game._aggregates(whole.x), atol=1e-3 * whole.x.max()
    )
    assert_allclose(prices.tolls, np.concatenate([[], *whole.multipliers[1:]]), atol=1e-3)


def test_paths_that_a_slow_pass_empties_keep_their_cycles(small_games_too):
    game = RoutingGame(gallery.road_network(7, zones=10).with_demand_scale(2), behavior="wardrop")
    flows, no_limits = find_flows(CompiledGame(game).problem), np.zeros(0)
    first, counts = first_flows(flows, None, no_limits), []
    for is_slow in (False, True):
        with np.errstate(all="ignore"):
            x, _ = shifted(first, Penalties(first, no_limits), is_slow)
        assert (x == TRACE).any() == is_slow
        assert_allclose(game.constraints[0].A @ x, game.constraints[0].lb, atol=1e-6)
        cycles = shifts._cycles(price(ArcCosts(flows, x, no_limits)))
        counts.append(sum(len(part.starts) for part in cycles))
    assert counts[1] > counts[0]


@pytest.mark.parametrize("limit", [np.inf, 0.8])
def test_commodities_with_long_cycles_shift_in_groups(limit, small_games_too, monkeypatch):
    roads = gallery.road_network(9, zones=40).with_demand_scale(2)
    free = RoutingGame(roads, elasticity=0.5, reference_costs=20.0)
    flows = free.link_flows(sg.solve(free))
    limits = np.where(flows == flows.max(), limit * flows.max(), np.inf)
    game = RoutingGame(roads, elasticity=0.5, reference_costs=20.0, link_limits=limits)
    monkeypatch.setattr(rounds, "WORTH_ROUNDS", 1.0)
    whole = sg.solve(game, options=sg.Options(working_set=False))
    shares, make = [], shifts._Group
    monkeypatch.setattr(shifts, "FEW_ARCS", 1)
    monkeypatch.setattr(shifts, "_Group", lambda *given: shares.append(given[-1]) or make(*given))
    result = sg.solve(game)
    assert result.success
    assert min(shares) < 1
    assert_allclose(game.link_flows(result), game.link_flows(whole), atol=1e-5 * whole.x.max())


@pytest.mark.parametrize("seed", range(10))
def test_segments_conserve_flow_wherever_their_own_rows_do(seed):
    rng, rows = np.random.default_rng(seed), 40
    parents = np.maximum(np.arange(rows) - rng.choice([1, 1, 1, 4], rows), -1)
    tail = np.append(parents, rng.integers(-1, rows, 8))
    head = np.append(np.arange(rows), rng.integers(-1, rows, 8))
    tail, head, demand = tail[tail != head], head[tail != head], rng.uniform(0, 1, rows)
    segments, is_inside = in_series(tail, head, demand)
    x = segments.flows(rng.uniform(0, 1, len(segments.last)))
    balances = incidence(tail, head, rows)
    assert is_inside.any()
    assert len(segments.last) == len(tail) - is_inside.sum()
    assert_allclose((balances @ x)[is_inside], demand[is_inside])
    assert (abs(segments.columns(balances.tocsr())).sum(axis=0) > 0).all()


LARGE_ONES = {
    "markets": lambda: gallery.cournot_markets(300),
    "rates": lambda: gallery.rate_allocation(1500),
    "planted": lambda: gallery.planted_game(300).game,
    "lattice": lambda: gallery.lattice_game((40, 40)),
    "roads": lambda: RoutingGame(gallery.road_network(7, zones=10), capacity_factor=1.3),
}


@pytest.mark.parametrize("name", LARGE_ONES)
def test_kernels_give_the_small_games_answer_on_any_threads(
    name, request, small_games_too, monkeypatch
):
    monkeypatch.setattr(augmented, "CHUNK", 0)
    game, mode = LARGE_ONES[name](), "krylov" if name in ("lattice", "roads") else "auto"
    plain = sg.solve(game, linear_solver=mode)
    request.getfixturevalue("kernels_for_all")
    one, three = (sg.solve(game, linear_solver=mode, options=sg.Options(threads=k)) for k in (1, 3))
    assert plain.success
    assert one.success
    assert_allclose(one.x, plain.x, atol=1e-4 * plain.x.max())
    assert_array_equal(one.z, three.z)


def test_an_error_on_another_thread_reaches_the_caller():
    with workers.working(3, 0), pytest.raises(ZeroDivisionError):
        workers.in_parallel(lambda item: 1 / item, [1] * 50 + [0])


def test_components_and_assembly_are_those_of_a_small_game():
    rng = np.random.default_rng(0)
    rows, links = (
        sparse.random_array((size, 300), density=0.004, rng=rng).tocsr() for size in (99, 300)
    )
    i, j, values = *rng.integers(30, size=(2, 2000)), rng.normal(size=2000)
    expected = column_components(rows), column_components(rows, links)
    with workers.working(2, workers.COMPILED_FROM):
        assert_array_equal((column_components(rows), column_components(rows, links)), expected)
        assembled = Assembly([i], [j], (30, 30))([values[:7], values[7:]])
    assert_allclose(assembled.toarray(), sparse.coo_array((values, (i, j))).toarray())
