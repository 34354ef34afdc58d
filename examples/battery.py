"""What a battery earns, and what it does to prices, in a large firm's hands and a small one's.

    python examples/battery.py [picture.png]

An owner counts what the battery does to its other sales. So the large firm evens out its own
costs, and the small one runs the battery at a loss, to lift the price at night.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import sparsegnep as sg
from sparsegnep.networks import MarketGame, Storage, read_matpower

# Two buses. Large has 900 MW and Small 60 MW, at the same rising marginal cost.
CASE = """
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 500 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 0 0 0 0 1 100 1 900 0; 2 0 0 0 0 1 100 1 60 0];
mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 3 0.05 10 0; 2 0 0 3 0.05 10 0];
"""
with tempfile.TemporaryDirectory() as folder:
    (path := Path(folder) / "case.m").write_text(CASE)
    grid = read_matpower(path)
hours = np.arange(24)
profile = 1 - 0.5 * np.cos(2 * np.pi * (hours - 4) / 24)
battery = Storage(bus=2, power=80, energy=600, efficiency=0.9)
STUDIES = {
    "no battery": [],
    "independent": [battery],
    "Large's": [replace(battery, firm="Large")],
    "Small's": [replace(battery, firm="Small")],
}


def draw(path, outcomes):
    from matplotlib.figure import Figure

    figure = Figure((8, 3), layout="constrained")
    prices, outputs = figure.subplots(1, 2)
    for name, (price, output) in outcomes.items():
        prices.step(hours, price, where="mid", label=name)
        outputs.step(hours, output, where="mid")
    prices.set(xlabel="hour", ylabel="price, $/MWh")
    outputs.set(xlabel="hour", ylabel="the battery's output, MW")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    outcomes = {}
    for name, storage in STUDIES.items():
        game = MarketGame(grid, firms=["Large", "Small"], load_profile=profile, storage=storage)
        result = sg.solve(game, verbose=False)
        price = game.prices(result)[:, 1]
        outcomes[name] = price, game.storage_outputs(result).sum(axis=1)
        print(
            f"{name}: prices {price.min():.1f} to {price.max():.1f}; the battery earns "
            f"{game.storage_profits(result).sum():,.0f}; profits "
            f"{game.welfare(result).firms.sum(axis=0).round()}; "
            f"welfare {game.welfare(result).total.sum():,.0f}.",
            sg.verify(game, result, variational=True),
        )
    for picture in sys.argv[1:]:
        draw(picture, outcomes)
