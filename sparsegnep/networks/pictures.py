"""Pictures of network equilibria (extra `plot`)."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Vector
from sparsegnep.networks.grids.market import MarketGame
from sparsegnep.networks.roads.network import RoadNetwork, coordinates_of, graph_of
from sparsegnep.networks.roads.routing import RoutingGame
from sparsegnep.problem.patterns import compact
from sparsegnep.solver.result import Result
from sparsegnep.storage.extras import import_extra
from sparsegnep.storage.figures import new_figure

PIVOTS = 30  # nodes whose distances lay out a network without coordinates; more change little
FAINT = 1e-6  # of a capacity, or of a link's cost or charge: less is what a solve left of 0
WIDEST_REGION = 30  # degrees; coordinates that spread farther are taken for a plane
MARK, CORDON = "#0057e7", "#00a087"


def _layout(tail: Vector, head: Vector, nodes: int) -> Vector:
    """Positions from hop distances to a few far-apart nodes (pivot multidimensional scaling)."""
    graph = compact(sparse.csr_array((np.ones(len(tail)), (tail, head)), shape=(nodes, nodes)))
    distances, pivot = [], 0
    for _ in range(min(PIVOTS, nodes)):
        hops = csgraph.dijkstra(graph, directed=False, unweighted=True, indices=pivot)
        distances.append(np.minimum(hops, hops[np.isfinite(hops)].max() + 2))
        pivot = int(np.argmax(np.min(distances, axis=0)))
    squares = np.array(distances).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    axes, spread, _ = np.linalg.svd(centred, full_matrices=False)
    return np.asarray(axes[:, :2] * np.sqrt(spread[:2]))


def _aspect(places: Vector) -> float:
    """The length of a unit of y over that of x: 1, unless they look like latitude and longitude."""
    places = places[np.isfinite(places).all(axis=1)]
    if not len(places) or (np.abs(places) > [180, 85]).any() or (places == places.round()).all():
        return 1.0
    is_region = np.ptp(places, axis=0).max() <= WIDEST_REGION
    return float(1 / np.cos(np.radians(places[:, 1].mean()))) if is_region else 1.0


def _segments(roads: RoadNetwork) -> Vector:
    """Each link as a segment, set to its right so that both directions show."""
    tail, head, _ = graph_of(roads)
    places = coordinates_of(roads) if roads.coordinates else _layout(tail, head, len(roads.nodes))
    along = places[head] - places[tail]
    length = np.linalg.norm(along, axis=1, keepdims=True)
    gap = min(
        0.11 * np.nanmedian(length),
        0.006 * np.nanmax(np.nanmax(places, axis=0) - np.nanmin(places, axis=0)),
    )
    aside = gap * along[:, ::-1] * [1, -1] / np.maximum(length, 1e-300)
    return np.stack([places[tail] + aside, places[head] + aside], axis=1)


def _cordon_links(game: RoutingGame) -> Vector:
    """Marks those of each constraint or charge that covers less than half of the network."""
    charged = [game.charges, *(item.charges for item in game.classes if item.charges is not None)]
    rows = [
        sparse.csr_array(np.broadcast_to(row, (1, len(game.charges))), dtype=float)
        for row in charged
    ]
    covered = sparse.vstack([*rows, *(item.A for item in game.link_constraints)], "csr") != 0
    is_cordon = np.diff(covered.indptr) < len(game.charges) / 2
    return np.asarray(is_cordon.astype(float) @ covered > 0)


def _finish_map(axes: Any, title: str, roads: RoadNetwork) -> None:
    title = title if roads.coordinates else f"{title} (schematic layout)"
    axes.set(aspect=_aspect(coordinates_of(roads)), title=title)
    axes.autoscale()
    axes.set_axis_off()


def plot_roads(game: RoutingGame, result: Result) -> Any:
    """Returns a Matplotlib map of a routing `game`, coloured by the links' loads in `result`."""
    figure, lines = new_figure(8, 7), import_extra("matplotlib.collections", "plot").LineCollection
    axes, flows = figure.subplots(), game.link_flows(result)
    segments = _segments(game.roads)
    load = flows / np.where(game.roads.capacity > 0, game.roads.capacity, np.inf)
    width = np.clip(110 / np.sqrt(len(flows)), 0.6, 4.0) * (
        0.35 + 0.65 * flows / max(flows.max(), 1e-300)
    )
    axes.add_collection(lines(segments, colors="0.85", linewidths=width + 0.4))
    if (cordon := _cordon_links(game)).any():
        style = {"colors": CORDON, "linewidths": width[cordon] + 3, "zorder": 1}
        axes.add_collection(lines(segments[cordon], label="charged or in a cordon", **style))
    coloured = lines(segments, array=load, cmap="YlOrRd", linewidths=width)
    coloured.set_clim(0, np.quantile(load[load > FAINT], 0.99) if load.max() > FAINT else 1.0)
    axes.add_collection(coloured)
    binding = game.binding_links(result)
    if binding.any():
        middles = segments[binding].mean(axis=1).T
        axes.scatter(
            *middles,
            s=45,
            facecolors="none",
            edgecolors=MARK,
            linewidths=1.5,
            zorder=3,
            label="at its limit",
        )
    if binding.any() or cordon.any():
        figure.legend(loc="outside lower center", frameon=False, ncols=2)
    _finish_map(
        axes, f"{game.behavior.capitalize()} routing, {len(game.sizes)} players", game.roads
    )
    if load.max() > FAINT:
        figure.colorbar(coloured, label="flow / capacity", shrink=0.7)
    return figure


def plot_charges(game: RoutingGame) -> Any:
    """Returns a Matplotlib map of a routing `game`, with the links coloured by their charges."""
    figure, lines = new_figure(8, 7), import_extra("matplotlib.collections", "plot").LineCollection
    axes, charges, segments = figure.subplots(), game.charges, _segments(game.roads)
    width = np.clip(110 / np.sqrt(len(charges)), 0.6, 4.0)
    is_charged = np.abs(charges) > FAINT * max(
        np.abs(charges).max(), game.roads.free_flow_time.mean()
    )
    axes.add_collection(lines(segments, colors="0.85", linewidths=0.5 * width))
    coloured = lines(
        segments[is_charged], array=charges[is_charged], cmap="plasma_r", linewidths=width
    )
    coloured.set_clim(min(charges.min(), 0), max(charges.max(), 1e-9))
    axes.add_collection(coloured)
    _finish_map(axes, f"Charges on {is_charged.sum():,} of {len(charges):,} links", game.roads)
    if is_charged.any():
        figure.colorbar(coloured, label="charge, in units of cost", shrink=0.7)
    return figure


def _firm_labels(game: MarketGame) -> list[str]:
    return [name.replace("$", r"\$") for name in game.firm_names]


def _plot_hours(game: MarketGame, result: Result) -> Any:
    figure, by_bus = new_figure(12, 4), np.ma.masked_invalid(game.prices(result))
    prices, branches, firms = figure.subplots(1, 3, sharex=True)
    hours, outputs = np.arange(len(by_bus)), game.firm_outputs(result)
    prices.fill_between(
        hours, by_bus.min(1), by_bus.max(1), step="mid", alpha=0.3, label="all buses"
    )
    prices.step(hours, by_bus.mean(1), where="mid", label="mean")
    prices.set(title="Prices", xlabel="hour", ylabel="$/MWh")
    prices.ticklabel_format(useOffset=False)
    prices.legend()
    branches.step(hours, game.congested(result).sum(axis=1), where="mid", color="tab:red")
    branches.set(title="Congestion", xlabel="hour", ylabel="congested branches", ylim=(0, None))
    branches.yaxis.get_major_locator().set_params(integer=True)
    producers = np.unique(game.generator_firm[game.generator_firm >= 0])
    labels = np.array(_firm_labels(game))[producers]
    firms.stackplot(hours, outputs[:, producers].T, labels=labels, step="mid")
    if game.storage:
        stored = game.storage_outputs(result).sum(axis=1)
        firms.step(hours, outputs.sum(axis=1) + stored, "k", where="mid", label="with storage")
    firms.set(title="Output", xlabel="hour", ylabel="MW")
    firms.legend(fontsize="small", loc="lower right", ncols=1 + len(producers) // 8)
    return figure


def plot_market(game: MarketGame, result: Result) -> Any:
    """Returns a Matplotlib figure of prices, loads and outputs in a market `game`'s `result`."""
    if game.hours is not None and len(game.hours) > 1:
        return _plot_hours(game, result)
    figure = new_figure(12, 4)
    prices, branches, firms = figure.subplots(1, 3)
    values = game.prices(result).ravel()
    prices.plot(np.sort(values[np.isfinite(values)])[::-1], drawstyle="steps-mid")
    prices.set(title="Prices", xlabel="buses, by falling price", ylabel="$/MWh")
    prices.ticklabel_format(useOffset=False)
    load = 100 * np.abs(game.branch_flows(result).ravel()) / game.grid.rating
    order = np.argsort(-load)
    congested = np.flatnonzero(game.congested(result).ravel()[order])
    branches.plot(load[order], drawstyle="steps-mid")
    branches.plot(
        congested, load[order][congested], "o", color="tab:red", label=f"{len(congested)} congested"
    )
    branches.set(
        title="Congestion", xlabel="branches, by falling load", ylabel="% of rating", ylim=(0, 105)
    )
    branches.legend()
    firms.barh(_firm_labels(game), game.firm_outputs(result).ravel())
    firms.set(title="Output", xlabel="MW")
    firms.invert_yaxis()
    return figure
