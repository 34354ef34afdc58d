"""How the factorisation libraries fail, both interfaces of scikit-sparse, and memory limits."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.kernels.memory import available_memory
from sparsegnep.linalg import cholmod as binding
from sparsegnep.linalg import libraries


@pytest.mark.parametrize(
    "error",
    [
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc() at line 173 in file memory.c"),
        RuntimeError("Not enough memory to perform factorization."),
        SystemError("gstrf was called with invalid arguments"),
    ],
)
def test_a_failed_allocation_in_superlu_is_no_singularity(monkeypatch, error):
    def failing(*arguments, **keywords):
        raise error

    monkeypatch.setattr(libraries, "splu", failing)
    options = sg.Options(backend="superlu")
    result = sg.solve(gallery.lattice_game((9, 9)), linear_solver="direct", options=options)
    assert result.status == "out_of_memory"
    assert str(error) in result.message


def test_a_zero_pivot_in_superlu_is_a_singularity():
    with pytest.raises(libraries.Singular):
        libraries.SuperLU(pivot=True).factor(sparse.csc_array(np.ones((2, 2))))


class CholmodError(Exception):
    pass


class StandIn:
    """scikit-sparse 0.5's CholeskyFactor, as documented, on dense arithmetic."""

    errors = {
        name: type(name, (CholmodError,), {})
        for name in (
            *("CholmodOutOfMemoryError", "CholmodOverflowError"),
            "CholmodNotPositiveDefiniteError",
        )
    }
    failure = None

    def __init__(self, A, *, lower=True, supernodal_mode=None):
        assert isinstance(A, sparse.csc_array)
        assert lower
        self.mode = supernodal_mode

    def factorize(self, A, ldl=None):
        assert ldl is (self.mode == "simplicial")
        if self.failure:
            raise self.errors[self.failure]("too large")
        self.matrix = (sparse.tril(A) + sparse.tril(A, -1).T).toarray()

    def solve(self, b):
        warnings.warn("Matrix is nearly singular.", UserWarning, stacklevel=1)
        if not self.matrix.any():
            raise self.errors["CholmodNotPositiveDefiniteError"]
        return np.linalg.solve(self.matrix, b)


@pytest.fixture
def version_5(monkeypatch):
    module = SimpleNamespace(
        CholeskyFactor=StandIn,
        CholmodError=CholmodError,
        CholmodWarning=UserWarning,
        **StandIn.errors,
    )
    monkeypatch.setattr(binding, "import_module", lambda name: module)
    binding.cholmod_problem.cache_clear()
    yield
    binding.cholmod_problem.cache_clear()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("elimination", ["primal", "augmented"])
def test_scikit_sparse_5(version_5, monkeypatch, elimination):
    game = gallery.lattice_game((7, 7), skew=0)
    options = sg.Options(backend="cholmod", elimination=elimination)
    result = sg.solve(game, linear_solver="direct", options=options)
    assert result.linear_solver == f"direct, {elimination}, cholmod"
    assert_allclose(result.x, sg.solve(game).x, atol=1e-6)
    monkeypatch.setattr(StandIn, "failure", "CholmodOverflowError")
    assert sg.solve(game, linear_solver="direct", options=options).status == "out_of_memory"


def test_scikit_sparse_5_reports_singularity_only_when_solving(version_5):
    factor = binding.Cholmod(True, 1)
    factor.factor(sparse.csc_array((2, 2)))
    assert np.isnan(factor.solve(np.ones(2))).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("entries", "index_type"), [(1e6, np.int32), (1e9, np.int64)])
def test_a_large_cholmod_factor_gets_long_indices(cholmod, entries, index_type):
    Q, factor = gallery.lattice_game((9, 9), skew=0).Q, binding.Cholmod(True, entries)
    for scale in (1, 2):
        factor.factor(sparse.triu(scale * Q, format="csc"))
        assert_allclose(factor.solve(Q @ np.arange(81.0)), np.arange(81) / scale, atol=1e-10)
    order = factor._factor.P() if hasattr(factor._factor, "P") else factor._factor.perm
    assert order.dtype == index_type


@pytest.mark.parametrize(
    ("files", "room"),
    [
        (
            {
                "proc/self/cgroup": "0::/job/step\n",
                "sys/fs/cgroup/job/step/memory.max": "max\n",
                "sys/fs/cgroup/job/memory.max": "9000\n",
                "sys/fs/cgroup/job/memory.current": "5000\n",
                "sys/fs/cgroup/job/memory.stat": "anon 4000\ninactive_file 700\n",
            },
            4700,
        ),
        (
            {
                "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job/step\n0::/\n",
                "sys/fs/cgroup/memory/slurm/job/step/memory.limit_in_bytes": f"{2**63 - 4096}\n",
                "sys/fs/cgroup/memory/slurm/job/memory.limit_in_bytes": "8000\n",
                "sys/fs/cgroup/memory/slurm/job/memory.usage_in_bytes": "3000\n",
            },
            5000,
        ),
        (  # a container sees its own group at the root
            {
                "proc/self/cgroup": "4:memory:/docker/abc\n",
                "sys/fs/cgroup/memory/memory.limit_in_bytes": "6000\n",
            },
            6000,
        ),
        ({"proc/meminfo": "MemTotal: 9 kB\nMemAvailable: 2 kB\n"}, 2048),
    ],
)
def test_memory_limits_count_what_the_job_already_uses(tmp_path, files, room):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_memory(tmp_path) == room
