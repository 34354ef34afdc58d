import os
from pathlib import Path

import pytest

from sparsegnep.flows import recognition, rounds
from sparsegnep.kernels import lookups, sums, workers
from sparsegnep.kkt.choose import Chooser
from sparsegnep.kkt.form import Choice
from sparsegnep.linalg import analysis, factorization
from sparsegnep.linalg.cholmod import cholmod_problem
from sparsegnep.linalg.factorization import Factorization


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("SPARSEGNEP_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SPARSEGNEP_DATA does not name the folder of public test data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def samples():
    return Path(__file__).parent / "samples"


@pytest.fixture(scope="session")
def cholmod():
    if cholmod_problem():
        required = os.environ.get("SPARSEGNEP_REQUIRE_CHOLMOD")
        (pytest.fail if required else pytest.skip)(cholmod_problem())


@pytest.fixture
def small_games_too(monkeypatch):
    """Working sets for games of any size."""
    monkeypatch.setattr(recognition, "FEWEST_VARIABLES", 0)
    monkeypatch.setattr(recognition, "GRAPH_ARCS", 500)


@pytest.fixture
def rounds_alone(monkeypatch):
    """No shifts, which would leave Newton steps nothing to do in most small games."""
    monkeypatch.setattr(rounds, "shifts_gain", lambda *progress: False)


@pytest.fixture(params=["shifts", "rounds"])
def shifts_or_rounds(request):
    if request.param == "rounds":
        request.getfixturevalue("rounds_alone")


@pytest.fixture
def kernels_for_all(monkeypatch):
    """Compiled loops, in several chunks, for games of any size."""
    monkeypatch.setattr(workers, "COMPILED_FROM", 0)
    monkeypatch.setattr(workers, "LEAST_SHARE", 1)
    for module in (workers, lookups, sums, analysis, factorization):
        monkeypatch.setattr(module, "CHUNK", 256)


@pytest.fixture
def force(monkeypatch):
    """Call it with the plans that every linear solver is to begin with."""

    def forced(*plans):
        monkeypatch.setattr(Chooser, "first_choice", lambda *arguments: Choice(plans))

    return forced


@pytest.fixture(params=["auto", "supernodal", "qdldl", "superlu", "cholmod"])
def backend(request):
    if request.param == "cholmod":
        request.getfixturevalue("cholmod")
    return request.param


@pytest.fixture
def factored_rows(monkeypatch):
    """The sizes of all matrices that are factored."""
    sizes, factor = [], Factorization.factor

    def recording(self, matrix):
        sizes.append(matrix.shape[0])
        factor(self, matrix)

    monkeypatch.setattr(Factorization, "factor", recording)
    return sizes
