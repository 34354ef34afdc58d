"""MATPOWER's optional parts and .mat files. Two buses cost 10 and 50, and 100 MW are wanted."""

import struct
from dataclasses import asdict

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from packed_zeros import packed_zeros
from scipy import io, sparse

import sparsegnep as sg
from sparsegnep.cli.main import main
from sparsegnep.networks import MarketGame, read_matpower


def case(rating=0, status=1, load=100, second=(1, 0), first_angle=0, **fields):
    return {
        "version": "2",
        "baseMVA": 100,
        "bus": [
            [1, 3, 0, 0, 0, 0, 1, 1, first_angle],
            [2, second[0], load, 0, 0, 0, 1, 1, second[1]],
        ],
        "gen": [[bus, 0, 0, 0, 0, 1, 100, 1, 200, 0] for bus in (1, 2)],
        "branch": [[1, 2, 0, 0.1, 0, rating, 0, 0, 0, 0, status]],
        "gencost": [[2, 0, 0, 2, price, 0] for price in (10, 50)],
    } | fields


def dc_line(ends=(1, 2), limits=(0, 30), losses=(0, 0)):
    return [[*ends, 1, 0, 0, 0, 0, 1, 1, *limits, 0, np.nan, 0, 0, *losses]]


@pytest.fixture(params=[".m", ".mat"])
def saved(request, tmp_path):
    def saved(fields):
        path = tmp_path / f"case{request.param}"
        if request.param == ".mat":
            io.savemat(path, {"mpc": fields}, do_compression=True)
            return path
        lines = []
        for name, value in fields.items():
            rows = ";".join(" ".join(map(str, row)) for row in np.atleast_2d(value))
            lines.append(f"mpc.{name} = " + (f"'{value}';" if name == "version" else f"[{rows}];"))
        path.write_text("\n".join(lines))
        return path

    return saved


def competitive(path, **arguments):
    game = MarketGame(read_matpower(path, **arguments), behavior="competitive")
    return game, sg.solve(game)


@pytest.mark.parametrize(
    ("fields", "cheap"),
    [
        (case(), 100),
        (case(A=[[0, 0, 1, 0]], l=0, u=0.4), 40),
        (case(A=[[0, 0, 0, 0, 0, 1, 0, 0]], l=0.7), 30),  # with the AC model's columns
        (case(A=[[0, 1, 0, 0]], l=np.radians(10) - 0.025, u=1, first_angle=10), 25),
        (case(second=(3, 7), first_angle=10), 1000 * np.radians(3)),
        (case(version="1", branch=[[1, 2, 0, 0.1, 0, 0, 0, 0, 0, 0, 1, 0.1, 0.2, 0, 0]]), 100),
    ],
)
def test_user_constraints_and_reference_angles(saved, fields, cheap):
    game, result = competitive(saved(fields))
    assert_allclose(game.generation(result), [cheap, 100 - cheap], atol=1e-5)
    assert not game.congested(result).any()


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        (case(N=[[0, 0, 1, 0]], Cw=1), "mpc.N adds costs"),
        (case(A=[[0, 0, 1, 0, 1]], l=0, u=1), "further variables"),
        (case(A=[[0, 0, 1, 0, 0, 0, 0, 0]], l=0, u=1), "voltages"),
        (case(A=[[0, 0, 1, 0]]), "mpc.l and mpc.u need"),
        (case(dcline=dc_line(), dclinecost=[[2, 0, 0, 3, 1, 1, 0]]), "not linear"),
    ],
)
def test_what_cannot_be_applied_is_refused(saved, fields, cause):
    with pytest.raises(ValueError, match=cause):
        read_matpower(saved(fields), dc_lines=True)


def test_what_is_not_applied_is_named(saved, caplog):
    read_matpower(saved(case(dcline=dc_line(), reserves=1, areas=1, softlims=[])))
    assert "--dc-lines" in caplog.text
    assert "not applying mpc.reserves\n" in caplog.text


@pytest.mark.parametrize(
    ("fields", "flow", "outputs"),
    [
        (case(rating=20, dcline=dc_line()), 30, [50, 50]),
        (case(status=0, dcline=dc_line(losses=(1, 0.1))), 30, [30, 74]),
        (case(status=0, dcline=dc_line((2, 1), (-30, 0), (1, 0.5))), -58, [30, 42]),
        (case(rating=20, dcline=dc_line(), dclinecost=[[2, 0, 0, 2, 41, 0]]), 0, [20, 80]),
    ],
)
def test_dc_lines(saved, fields, flow, outputs):
    game, result = competitive(saved(fields), dc_lines=True)
    assert_allclose(game.generation(result), outputs, atol=1e-5)
    assert_allclose(game.dc_line_flows(result), [flow], atol=1e-5)
    assert_allclose(game.prices(result), [10, 50], atol=1e-5)


def test_a_monopolist_pays_for_the_losses(saved, tmp_path):
    path = saved(case(status=0, dcline=dc_line(limits=(0, 500), losses=(1, 0.2))))
    game = MarketGame(read_matpower(path, dc_lines=True), firms=1)
    result = sg.solve(game)
    assert game.prices(result)[1] == pytest.approx((180 + 10 / 0.8) / 2)
    assert sg.verify(game, result.x, variational=True)
    assert main(["market", str(path), "--dc-lines", "--firms", "2", "--out", str(tmp_path)]) == 0
    assert (tmp_path / "dc_lines.csv").read_text().startswith("from,to,flow\n1,2,")


@pytest.mark.parametrize(
    ("fields", "sentence"),
    [
        (case(load=500), "Load is 500 MW, and generation at most 400 MW."),
        (case(load=-5), "Load is -5 MW, and generation at least 0 MW."),
        (case(load=300, status=0), "Load on the island of bus 2 is 300 MW, and generation at most"),
        (case(load=300, rating=50), "Generation of up to 400 MW can meet the load of 300 MW"),
    ],
)
def test_an_infeasible_market_first_compares_generation_and_load(saved, fields, sentence):
    result = competitive(saved(fields))[1]
    assert result.status == "infeasible"
    assert result.message.startswith(sentence)


def test_the_flows_of_a_solved_old_case_are_no_angle_limits(saved):
    fields = case(branch=[[1, 2, 0, 0.1, 0, 0, 0, 0, 0, 0, 1, 0.1, 0.2, 0, 0]])
    del fields["version"]
    assert read_matpower(saved(fields)).angle_ub == np.inf


def test_cournot_firms_need_a_load(saved):
    with pytest.raises(ValueError, match="no bus has load"):
        MarketGame(read_matpower(saved(case(load=0))))


def test_other_layouts_of_a_mat_file(tmp_path):
    path, fields = tmp_path / "case.mat", case(A=sparse.csc_array([[0, 0, 1.0, 0]]), l=0, u=0.4)
    nested = {"bus_name": np.array(["a", "b"], dtype=object), "order": {"a": {"b": [1, 2]}}}
    for variables in (fields, {"other": 1, "results": fields | nested}):
        io.savemat(path, variables)
        game, result = competitive(path)
        assert game.generation_cost(result) == pytest.approx(3400)
    io.savemat(path, {"a": case(), "mpc": case(load=7)})
    assert_equal(asdict(read_matpower(path))["load"], [0, 7])


def test_a_mat_file_cannot_exhaust_memory(tmp_path):
    io.savemat(path := tmp_path / "case.mat", {"mpc": case()})
    bomb = packed_zeros(260)
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(bomb)) + bomb)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        read_matpower(path)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_damaged_mat_file_gives_a_grid_or_a_clear_error(tmp_path, compressed):
    fields = case(A=sparse.csc_array([[0, 0, 1.0, 0]]), l=0, u=0.4)
    io.savemat(path := tmp_path / "case.mat", {"mpc": fields}, do_compression=compressed)
    rng, original, messages = np.random.default_rng(0), path.read_bytes(), []
    for _ in range(1000):
        damaged = bytearray(original)
        damaged[rng.integers(120, len(original))] = rng.choice([0, 1, 5, 9, 14, 127, 255])
        path.write_bytes(damaged)
        try:
            read_matpower(path)
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 100
    assert not [message for message in messages if not message.startswith(str(path))]
