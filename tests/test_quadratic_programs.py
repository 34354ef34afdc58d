"""Maros and Mészáros's QPs and Netlib's LPs as games, against their published optima."""

import pytest

import sparsegnep as sg
from benchmarks.suites.cases import RIGHT
from benchmarks.suites.quadratic_programs import programs

pytestmark = pytest.mark.usefixtures("data")
SAMPLE = ["YAO", "QFFFFF80", "modszk1", "PRIMAL2", "PRIMALC5", "HUESTIS", "QPCBOEI1", "bgdbg1"]


@pytest.mark.parametrize("players", [1, 4])
@pytest.mark.parametrize("name", SAMPLE)
def test_the_verdict_is_right(name, players):
    case = programs(players)[name]()
    result = sg.solve(case.game)
    assert case.grade(result) == RIGHT, result.message
    assert not result.success or sg.verify(case.game, result.x, variational=True)


@pytest.mark.parametrize("name", ["QAFIRO", "QRECIPE", "seba"])
def test_who_owns_the_variables_hardly_matters(name):
    alone, dealt = (sg.solve(programs(players)[name]().game) for players in (1, 4))
    assert alone.success
    assert dealt.success
    assert dealt.iterations <= alone.iterations + 3
