"""The public surface, and being a good citizen."""

import inspect
import io
import os
import re
import subprocess
import sys
from pathlib import Path

from processes import environment
from public_surface import describe
from threadpoolctl import threadpool_info

import sparsegnep as sg
import sparsegnep.pyomo
from sparsegnep import gallery
from sparsegnep.runtime.environment import default_threads


def test_the_public_surface_is_pinned(samples):
    """Names and keywords may be added; changing or removing one breaks users' programs."""
    assert describe() == (samples / "public_surface.txt").read_text().splitlines()


def run_python(code):
    subprocess.run([sys.executable, "-c", code], env=environment(), check=True)


def test_help_needs_no_numpy():
    run_python(
        "import sys, sparsegnep.cli.main as m; m.build_parser(); assert 'numpy' not in sys.modules"
    )


def test_importing_changes_no_global_state():
    run_python(
        """
import logging, os, signal, sys, warnings
import numpy as np, scipy.optimize, scipy.sparse.linalg
def state():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    random = np.random.get_state()[1].tobytes()
    settings = dict(os.environ), np.geterr(), list(warnings.filters), logging.root.handlers[:]
    return handlers, random, settings
before = state()
import sparsegnep as sg
sg.solve, sg.verify, sg.networks, sg.gallery, sg.batch
assert state() == before
assert not {"casadi", "matplotlib", "pyamg"} & set(sys.modules)
"""
    )


def test_without_pyomo_and_pandas_the_error_names_the_extra():
    run_python(
        """
import importlib, sys, pytest
sys.modules.update(pyomo=None, pandas=None)
import sparsegnep as sg
model = sg.gallery.classic_game("nabetani")
first, _ = sg.equilibria(model, 2)
with pytest.raises(Exception, match="pip install '.\\[pandas]"):
    model.residuals(first)
with pytest.raises(ImportError, match="pip install '.\\[pyomo]"):
    importlib.import_module("sparsegnep.pyomo")
"""
    )


def test_every_public_name_is_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    modules = sg, sg.analysis, sg.batch, sg.gallery, sg.networks, sparsegnep.pyomo
    names = [name for module in modules for name in module.__all__]
    names += [name for name in dir(sg.Model) if not name.startswith("_")]
    assert [name for name in names if f"`{name}`" not in reference] == []


def test_threads_are_limited_during_a_solve_only(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    assert [default_threads(ranks) for ranks in (1, 4, 16)] == [3, 2, 1]
    sg.solve(gallery.example_7_1())
    before, during = threadpool_info(), []
    sg.solve(gallery.example_7_1(), callback=lambda step: during.extend(threadpool_info()))
    assert {library["num_threads"] for library in during} == {1}
    assert threadpool_info() == before


def test_verbose_survives_a_terminal_without_greek(monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", terminal)
    hopeless = sg.QuadraticGame([1], [[0.0]], [1.0], ub=0.0)
    result = sg.solve(hopeless, method="linear", verbose=True)
    terminal.flush()
    assert "‖H‖" in result.message
    assert b"?H? = " in terminal.buffer.getvalue()


def public_callables():
    modules = sg, sg.analysis, sg.batch, sg.gallery, sg.networks, sparsegnep.pyomo
    items = [getattr(module, name) for module in modules for name in module.__all__]
    items = [item for item in items if callable(item) and item is not sg.Status]
    for owner in (*filter(inspect.isclass, items), type(sg.Model().players(2))):
        methods = inspect.getmembers(owner, inspect.isfunction)
        items += [getattr(owner, name) for name, _ in methods if not name.startswith("_")]
    return items


def test_every_public_name_says_what_it_takes_and_returns():
    for item in public_callables():
        text, signature = inspect.getdoc(item) or "", inspect.signature(item)
        for name in signature.parameters.keys() - {"self"}:
            assert re.search(rf"`{name}`|\n +{name}: ", text), (item, name)
        if not inspect.isclass(item) and signature.return_annotation is not None:
            assert "Returns" in text, item
