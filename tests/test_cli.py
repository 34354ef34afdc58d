"""The command line."""

import csv
import hashlib
import json
import sys

import pytest
from processes import start

import sparsegnep as sg
from sparsegnep.cli.main import main


@pytest.fixture
def run(samples, tmp_path, monkeypatch):
    monkeypatch.chdir(samples)
    return lambda line: main([*line.split(), "--out", str(tmp_path)])


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def test_routing(run, samples, tmp_path, capsys):
    assert (
        run(
            "routing town_net.tntp town_trips.tntp --behavior wardrop "
            "--toll-weight 0.1 --price-of-anarchy --threads 1"
        )
        == 0
    )
    written = summary(tmp_path)
    assert written["total_cost"] == pytest.approx(
        sum(float(row["flow"]) * float(row["cost"]) for row in rows(tmp_path / "links.csv"))
    )
    assert written["relative_gap"] < 1e-8 < written["price_of_anarchy"] - 1
    assert (
        written["input_sha256"]["town_net.tntp"]
        == hashlib.sha256((samples / "town_net.tntp").read_bytes()).hexdigest()
    )
    assert (
        written["options"]["toll_weight"],
        written["threads"],
        written["versions"]["sparsegnep"],
    ) == (0.1, 1, sg.__version__)
    assert written["peak_memory_bytes"] > 1e7
    printed = capsys.readouterr().out
    assert printed.count("|H|") == written["iterations"]
    assert "\x1b" not in printed


def test_tables_limits_and_pictures(run, tmp_path):
    assert (
        run(
            "routing links.csv trips.csv --nodes-file nodes.csv "
            "--link-limits-file limits.csv --fleets 0.2 0.1 --plot"
        )
        == 0
    )
    assert float(rows(tmp_path / "links.csv")[4]["flow"]) <= 1100 + 1e-5
    assert [row["player"] for row in rows(tmp_path / "players.csv")] == [
        "fleet 1",
        "fleet 2",
        "origin Bridge",
        "origin Mühle",
    ]
    assert {path.name for path in tmp_path.glob("*.png")} == {"network.png", "convergence.png"}


def test_market(run, tmp_path):
    assert run("market triangle.m --behavior competitive --ownership-file owners.csv --plot") == 0
    assert [float(row["price"]) for row in rows(tmp_path / "buses.csv")] == pytest.approx(
        [10, 28.05, 46.1]
    )
    assert summary(tmp_path)["congested_branches"] == 1


def test_demo_on_a_terminal(run, monkeypatch, capsys):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert run("demo --side 5 --zones 4") == 0
    assert "\r" in capsys.readouterr().out  # one line, redrawn


def test_solve_a_saved_game_or_a_function(run, tmp_path):
    (tmp_path / "model.py").write_text("from sparsegnep.gallery import example_7_1 as build")
    for file in ("game_v1.npz", f"{tmp_path}/model.py:build"):
        assert run(f"solve {file} --method linear --tol 1e-9 --quiet") == 0
        assert summary(tmp_path)["iterations"] == sg.load(tmp_path / "result.npz").iterations == 34
        assert float(rows(tmp_path / "variables.csv")[0]["value"]) == pytest.approx(6 / 13)


def test_sweep(run, tmp_path, capsys):
    assert run("sweep sweep.toml --workers 1") == 0
    assert [row["demand_scale"] for row in rows(tmp_path / "results.csv")] == [
        "0.5",
        "0.5",
        "1.25",
        "1.25",
    ]
    assert "case 4 of 4" in capsys.readouterr().out


def test_a_closed_pipe_does_not_cost_the_result(tmp_path):
    process = start("demo", "--side", 4, "--zones", 3, "--out", tmp_path)
    process.stdout.close()
    assert process.wait() == 0
    assert summary(tmp_path)["status"] == "solved"


def test_a_failed_run_keeps_earlier_results(run, tmp_path):
    command = "routing town_net.tntp town_trips.tntp"
    assert run(command) == 0
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert run(f"{command} --capacity-factor 0.1") == 1
    assert summary(tmp_path / "unsolved")["status"] == "infeasible"
    assert run(f"{command} --time-limit 0") == 1
    assert run(f"{command} --time-limit 0 --checkpoint {tmp_path}/state") == 75
    assert run("routing absent.tntp town_trips.tntp") == 2
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("routing town_trips.tntp town_trips.tntp", "town_trips.tntp, line 5"),
        ("market links.csv", "links.csv, line 1"),
        ("market triangle.m --firms 2 --ownership-file owners.csv", "not both"),
        ("solve result_v1.npz", "not a game"),
        ("solve absent.py:build", "absent.py"),
        ("solve model.py", "model.py:function"),
        ("demo --tol -1", "tol"),
        ("demo --plot", "--out"),
        ("demo --out triangle.m/below", "cannot be written"),
    ],
)
def test_bad_input_exits_with_2(samples, monkeypatch, capsys, line, named):
    monkeypatch.chdir(samples)
    assert main(line.split()) == 2
    assert named in capsys.readouterr().err


def test_a_missing_extra_gives_its_install_command(run, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert run("demo --plot") == 2
    assert "pip install '.[plot]'" in capsys.readouterr().err


def test_the_charges_that_a_search_writes_can_be_read(run, tmp_path):
    roads = "links.csv trips.csv --behavior wardrop --quiet"
    assert run(f"charges {roads} --links-file chargeable.csv --max-charge 3") == 0
    found, charges = summary(tmp_path), [float(r["charge"]) for r in rows(tmp_path / "charges.csv")]
    assert found["total_cost"] < found["total_cost_before"]
    assert "local" in found["search"]
    assert len(charges) == 3
    assert 0.25 <= max(charges) <= 3
    assert (tmp_path / "charges.png").exists()
    assert run(f"routing {roads} --charges-file {tmp_path / 'charges.csv'}") == 0
    assert summary(tmp_path)["total_cost"] == pytest.approx(found["total_cost"])
    assert summary(tmp_path)["revenue"] == pytest.approx(found["revenue"])
    assert run(f"charges {roads} --capacity-factor 0.01") == 1
