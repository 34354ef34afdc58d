"""Sweeps on every engine."""

import os
import signal

import pytest
from distributed import Client
from processes import finish, launcher, start, wait_for

from sparsegnep.batch import run_sweep
from sparsegnep.batch.job_array import array_share

MODEL = """
import os, pathlib, sparsegnep as sg

def build(wish, limit):
    with (pathlib.Path(__file__).parent / "calls").open("a") as calls:
        print(wish, limit, file=calls)
    print("chatter")
    if wish == "die":
        os.kill(os.getpid(), 9)
    budget = sg.LinearConstraint([1, 1], ub=limit)
    return sg.QuadraticGame([1, 1], [[2, 1], [1, 2]], -wish, lb=0, constraints=[budget])
"""


def write_spec(folder, wishes=range(1, 21), limits=range(1, 11)):
    (folder / "model.py").write_text(MODEL)
    spec = folder / "spec.toml"
    spec.write_text(
        f'kind = "solve"\nbase.file = "model.py:build"\n'
        f"grid.wish = {list(wishes)}\ngrid.limit = {list(limits)}\n"
    )
    return spec


def calls(folder):
    return (folder / "calls").read_text().splitlines()


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    rows = run_sweep(write_spec(folder), folder, workers=2)
    assert [row["x0"] for row in rows] == pytest.approx(
        [min(row["wish"] / 3, row["limit"] / 2) for row in rows], abs=1e-6
    )
    assert len(rows) == 200
    return (folder / "results.csv").read_text()


def test_mpi(table, tmp_path):
    assert finish(start("sweep", write_spec(tmp_path), "--out", tmp_path, before=launcher(3))) == 0
    assert (tmp_path / "results.csv").read_text() == table
    assert len(calls(tmp_path)) == 200


def test_dask(table, tmp_path):
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as client:
        run_sweep(write_spec(tmp_path), tmp_path, executor=client.get_executor(pure=False))
    assert (tmp_path / "results.csv").read_text() == table


def array_variables(task, count, first, last, step):
    values = {"ID": task, "COUNT": count, "MIN": first, "MAX": last, "STEP": step}
    return {f"SLURM_ARRAY_TASK_{name}": str(value) for name, value in values.items()}


def test_a_job_array_with_stepped_indices(table, tmp_path):
    spec = write_spec(tmp_path)
    tasks = [
        start(
            "sweep", spec, "--out", tmp_path, "--workers", 1, **array_variables(task, 4, 3, 18, 5)
        )
        for task in (3, 8, 13, 18)
    ]
    assert [finish(task) for task in tasks] == [0] * 4
    assert (tmp_path / "results.csv").read_text() == table
    assert len(calls(tmp_path)) == 200


def test_sparse_array_indices_get_distinct_and_lasting_shares(tmp_path, monkeypatch):
    shares = []
    for task in (8, 1, 2, 1):
        for name, value in array_variables(task, 3, 1, 8, 1).items():
            monkeypatch.setenv(name, value)
        shares.append(array_share(tmp_path))
    assert shares == [(0, 3), (1, 3), (2, 3), (1, 3)]


@pytest.mark.parametrize(
    ("number", "code"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGTERM, 75)]
)
def test_killed_halfway_it_loses_and_repeats_no_finished_case(table, tmp_path, number, code):
    command = ("sweep", write_spec(tmp_path), "--out", tmp_path, "--workers", 2)
    process = start(*command)
    wait_for(process, "case 100 of")
    os.killpg(process.pid, number)
    assert finish(process) == code
    finished, before = len(list((tmp_path / "cases").glob("*.json"))), len(calls(tmp_path))
    assert 100 <= finished < 200
    assert finish(start(*command)) == 0
    assert len(calls(tmp_path)) - before == 200 - finished
    assert (tmp_path / "results.csv").read_text() == table


def test_failures_are_recorded_and_only_changes_run_again(tmp_path):
    rows = run_sweep(write_spec(tmp_path, [1, "die", "text", 2], [1]), tmp_path, workers=1)
    assert [row["status"] for row in rows] == ["solved", "crashed", "error", "solved"]
    assert "model.py, line 11" in rows[2]["message"]
    spec = write_spec(tmp_path, [3, 1, "text"], [1])
    run_sweep(spec, tmp_path, workers=1)
    assert calls(tmp_path)[4:] == ["3 1"]
    run_sweep(spec, tmp_path, workers=1, retry_failed=True)
    assert calls(tmp_path)[5:] == ["text 1"]
    (tmp_path / "model.py").write_text(MODEL + "# edited")
    run_sweep(spec, tmp_path, workers=1)
    assert len(calls(tmp_path)) == 9


def test_a_mapping_with_listed_cases_and_options(samples, tmp_path):
    spec = {
        "kind": "market",
        "base": {"case_file": samples / "triangle.m"},
        "case": [{"firms": 1}, {"firms": 3, "max_iter": 1}],
        "grid": {"options": {"backend": ["qdldl"]}},
    }
    rows = run_sweep(spec, tmp_path, workers=1)
    assert [(row["firms"], row["options.backend"], row["status"]) for row in rows] == [
        (1, "qdldl", "solved"),
        (3, "qdldl", "iteration_limit"),
    ]


@pytest.mark.parametrize(
    ("spec", "named"),
    [
        ({"kind": "roads"}, "kind"),
        ({"kind": "market"}, "case_file"),
        ({"kind": "demo", "seed": 1}, "seed"),
        ({"kind": "demo", "version": 2}, "newer"),
        ({"kind": "demo", "grid": {"sead": [1]}}, "sead"),
        ({"kind": "demo", "grid": {"seed": 1}}, "grid.seed"),
        ({"kind": "demo", "grid": {"tol": [1e-6, -1]}}, "tol"),
        ({"kind": "demo", "grid": {"seed": range(2000), "side": range(2000)}}, "more than"),
        ({"kind": "solve", "base": {"file": "absent.npz"}}, "absent.npz"),
    ],
)
def test_a_bad_specification_is_refused_before_any_case_runs(tmp_path, spec, named):
    with pytest.raises(ValueError, match=named):
        run_sweep(spec, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_cases_that_only_set_parameters_share_one_model(tmp_path):
    (tmp_path / "game.py").write_text(
        "import sparsegnep as sg\n"
        "def build(shift):\n"
        f"    open({str(tmp_path / 'built')!r}, 'a').write('x')\n"
        "    model = sg.Model()\n"
        "    player = model.player()\n"
        "    player.minimize((player.variable() - model.parameter(0, name='aim') - shift) ** 2)\n"
        "    return model\n"
    )
    base = {"file": f"{tmp_path}/game.py:build"}
    spec = {"kind": "solve", "base": base, "grid": {"shift": [0, 10], "set.aim": [1, 2, 3]}}
    rows = run_sweep(spec, tmp_path / "out", workers=1)
    assert [round(row["x0"], 6) for row in rows] == [1, 2, 3, 11, 12, 13]
    assert (tmp_path / "built").read_text() == "xx"
