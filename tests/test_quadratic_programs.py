"""Maros and Mészáros's QPs and Netlib's LPs as games, against their published optima."""

import csv

import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat

import sparsegnep as sg


def as_game(path, players):
    """With several players all rows are shared, so the variational equilibrium is the optimum."""
    parts = loadmat(path)
    c, b, h_l, h_u, lb, ub = (
        sparse.csr_array(parts[name], dtype=float).toarray().ravel()
        for name in ("c", "b", "h_l", "h_u", "x_l", "x_u")
    )
    rows = [
        sg.LinearConstraint(A, lower, upper, owner=0 if players == 1 else None)
        for A, lower, upper in ((parts["A"], b, b), (parts["G"], h_l, h_u))
        if A.shape[0]
    ]
    Q = sparse.triu(parts["P"]) + sparse.triu(parts["P"], 1).T
    sizes = [len(part) for part in np.array_split(c, players)]
    return sg.QuadraticGame(sizes, Q, c, lb=lb, ub=ub, constraints=rows)


@pytest.mark.parametrize("players", [1, 4])
@pytest.mark.parametrize("name", ["YAO", "QFFFFF80", "modszk1", "PRIMAL2", "sc50b", "bgdbg1"])
def test_no_verdict_is_false(data, name, players):
    with (data / "qp" / "optima.csv").open() as table:
        optimum = {row["name"]: row["optimum"] for row in csv.DictReader(table)}[name]
    game = as_game(data / "qp" / f"{name}.mat", players)
    result = sg.solve(game)
    assert result.status == ("infeasible" if optimum == "infeasible" else "solved")
    if result.success:
        cost = result.x @ (0.5 * game.Q @ result.x + game.c)
        assert cost == pytest.approx(float(optimum), rel=1e-6, abs=1e-6)
        assert sg.verify(game, result.x, variational=True)
