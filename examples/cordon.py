"""A cordon charge on cars and lorries, against the base case.

    python examples/cordon.py [picture.png]

Some drivers go round the centre, and others stay at home. Lorries make all their trips.
"""

import sys
from dataclasses import replace

import numpy as np

import sparsegnep as sg
from sparsegnep.gallery import road_network
from sparsegnep.networks import RoutingGame, VehicleClass

CAR_CHARGE, LORRY_CHARGE = 3.0, 10.0  # in minutes of a car's time

roads = road_network(side=14, zones=30)
ends = np.array([[roads.coordinates[node] for node in end] for end in (roads.tail, roads.head)])
distance = np.linalg.norm(ends - ends.mean(axis=(0, 1)), axis=2)
is_inside = distance < np.quantile(distance, 0.25)
cordon = ~is_inside[0] & is_inside[1]
lorry_trips = roads.origin, roads.destination, 0.06 * roads.demand
lorry = VehicleClass("lorry", lorry_trips, pce=2.5, value_of_time=3)


def draw(path, change):
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    figure = Figure((5.5, 4.5), layout="constrained")
    axes, most = figure.subplots(), np.abs(change).max()
    aside = 0.08 * (ends[1] - ends[0])[:, ::-1] * [1, -1]  # so that both directions show
    segments = np.swapaxes(ends + aside, 0, 1)
    links = LineCollection(segments, array=change, cmap="coolwarm", clim=(-most, most), lw=2)
    axes.add_collection(links)
    axes.plot(*segments[cordon].mean(axis=1).T, "k.", label="charged")
    axes.set(aspect="equal")
    axes.set_axis_off()
    figure.legend(loc="outside lower center", frameon=False)
    figure.colorbar(links, label="change of flow, in car units")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    base = RoutingGame(roads, behavior="wardrop", classes=[lorry])
    skims = base.skims(sg.solve(base, verbose=False))
    demand = {"behavior": "wardrop", "elasticity": {"car": 0.5}, "reference_costs": skims}
    charged_lorry = replace(lorry, charges=LORRY_CHARGE * cordon)
    cases = {
        "base": RoutingGame(roads, classes=[lorry], **demand),
        "cordon": RoutingGame(
            roads, classes=[charged_lorry], charges=CAR_CHARGE * cordon, **demand
        ),
    }
    flows = {}
    for name, game in cases.items():
        result = sg.solve(game, verbose=False)
        flows[name] = game.link_flows(result)
        cars, lorries = game.class_flows(result) @ cordon
        print(
            f"{name}: {game.trips(result).sum():,.0f} trips; {cars:,.0f} cars and {lorries:,.0f} "
            f"lorries enter; revenue {game.revenue(result):,.0f}; "
            f"welfare {game.welfare(result):,.0f}.",
            sg.verify(game, result),
        )
    for path in sys.argv[1:]:
        draw(path, flows["cordon"] - flows["base"])
