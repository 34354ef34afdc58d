"""The public surface, the direction of imports, and being a good citizen."""

import ast
import subprocess
import sys
from pathlib import Path

from processes import environment
from public_surface import describe
from threadpoolctl import threadpool_info

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.runtime.environment import default_threads

# Each may import only those before it.
LAYERS = [
    *(
        "annotations",
        "storage",
        "problem",
        "games",
        "newton",
        "certify",
        "solver",
        "flows",
        "runtime",
        "api",
    ),
    *("saving", "analysis", "networks", "gallery", "batch", "cli", "__main__", "__init__"),
]


def test_imports_point_one_way():
    root = Path(sg.__file__).parent
    for path in root.rglob("*.py"):
        layer = LAYERS.index(path.relative_to(root).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sparsegnep"):
                targets = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert all(
                    target == "__version__" or LAYERS.index(target) <= layer for target in targets
                ), path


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


def test_threads_are_limited_during_a_solve_only(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    assert default_threads() == 3
    sg.solve(gallery.example_7_1())
    before, during = threadpool_info(), []
    sg.solve(gallery.example_7_1(), callback=lambda step: during.extend(threadpool_info()))
    assert {library["num_threads"] for library in during} == {1}
    assert threadpool_info() == before
