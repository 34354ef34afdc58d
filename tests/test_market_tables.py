"""The tables of a market's hours, storage and generators, and the command that reads them."""

import csv
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsegnep.cli.main import main
from sparsegnep.networks import (
    MarketGame,
    Storage,
    read_availability,
    read_emissions,
    read_load_profile,
    read_matpower,
    read_ramp_limits,
    read_storage,
)


@pytest.fixture
def grid(samples):
    return read_matpower(samples / "triangle.m")


@pytest.fixture
def read(grid, tmp_path):
    def from_text(reader, text):
        (path := tmp_path / "table.csv").write_text(text)
        return reader(path, grid)

    return from_text


def test_the_samples(grid, samples):
    profile = read_load_profile(samples / "load.csv", grid)
    assert_allclose(np.asarray(profile) * grid.load.sum(), [120, 190.5, 150])
    assert_allclose(
        read_availability(samples / "wind.csv", grid), [[0.9, 1, 1], [0.25, 1, 1], [0.5, 1, 1]]
    )
    assert read_storage(samples / "batteries.csv", grid) == [
        Storage(7, 20, 45.5, 0.9),
        Storage(7, 5, 10, 0.85, "firm 2"),
    ]
    assert_allclose(read_emissions(samples / "plants.csv", grid), [0, 0.85, 0.4])
    assert_allclose(read_ramp_limits(samples / "plants.csv", grid), [np.inf, 60, 25.5])


@pytest.mark.parametrize(
    ("hours", "last"),
    [
        (("1", "2"), "2"),
        (("HE01", "HE02"), "2"),
        (("23:00", "24:00"), "24"),
        (("11 AM", "12:00 pm"), "12"),
        (("2030-02-01T23:00:00Z", "2030-02-02T00:00:00Z"), "2030-02-02 00:00:00+00:00"),
        (("2030-02-01 23:00", "2030-02-02"), "2030-02-02 00:00:00"),
        (("01.02.2030 23:00", "01.02.2030 24:00"), "2030-02-02 00:00:00"),
        (("1/3/2030 23:00", "2/3/2030 0:00"), "2030-03-02 00:00:00"),
        (("3/1/2030 11:00 PM", "3/2/2030 12:00 AM"), "2030-03-02 00:00:00"),
        (("2030-03-31 01:00+01:00", "2030-03-31 03:00+02:00"), "2030-03-31 03:00:00+02:00"),
        (
            ("13.01.2030 00:00 - 13.01.2030 01:00", "13.01.2030 01:00 - 13.01.2030 02:00"),
            "2030-01-13 01:00:00",
        ),
    ],
)
def test_hours_as_people_write_them_in_any_order(read, hours, last):
    profile = read(read_load_profile, f"time,factor\n{hours[1]},0.7\n{hours[0]},0.5\n")
    assert_allclose(profile, [0.5, 0.7])
    assert str(profile.hours[1]) == last


@pytest.mark.parametrize(
    "text",
    [
        "hour,bus,factor\n0,7,0.5\n1,7,2\n",
        "hour,bus,MW\n0,7,75\n1,7,300\n",
        "hour,bus 7\n0,75\n1,300\n",
        "hour;7\n0;0,5\n1;2\n",
        "date,hour,7\n2030-01-01,24,0.5\n2030-01-02,1,2\n",
        "Year,Month,Day,Period,7\n2030,1,31,24,0.5\n2030,2,1,1,2\n",
        ",7\n2030-01-01 00:00:00,0.5\n2030-01-01 01:00:00,2\n",
        ",hour,7\n0,5,2\n1,4,0.5\n",
    ],
)
def test_loads_by_bus(read, text):
    assert_allclose(read(read_load_profile, text), [[1, 1, 0.5], [1, 1, 2]])


@pytest.mark.parametrize(
    ("reader", "text", "named"),
    [
        (read_load_profile, "hour,factor\n0,1\n2,1\n", "3: the hour 1 is missing"),
        (read_load_profile, "hour,factor\n0,1\n0,1\n", "3: the hour 0 comes twice"),
        (read_load_profile, "hour,factor\n0,1\nnoon,1\n", "3: 'noon' is not an hour"),
        (read_load_profile, "hour,factor\n0,1\n1,-1\n", "3: the factor is -1"),
        (read_load_profile, "hour,bus,factor\n0,7,1\n0,8,1\n", "3: the case has no bus 8"),
        (read_load_profile, "hour,bus,MW\n0,7,1\n0,1,5\n", "3: the load is 5 MW"),
        (read_load_profile, "t,factor\n2030-01-01 0:00,1\n2030-01-01 0:15,1\n", "3: .* hour apart"),
        (
            read_availability,
            "hour,gen,share\n0,1,1\n0,2,1\n1,1,1\n",
            "4: the hour 1 of generator 2",
        ),
        (read_availability, "hour,gen 4\n0,1\n", "1: the case has no generator 4"),
        (read_availability, "hour,1\n0,1\n1,80\n", "3: the availability is 80"),
        (read_storage, "bus,power,energy,efficiency\n7,1,1,90\n", "2: efficiency .* at most 1"),
        (read_ramp_limits, "generator,ramp (%)\n1,20\n", "without percentages"),
        (read_storage, "bus,power,energy\n8,1,1\n", "2: the case has no bus 8"),
        (read_emissions, "generator,emissions\n1,1\n1,2\n", "3: this generator is listed twice"),
    ],
)
def test_faults_name_their_row(read, reader, text, named):
    with pytest.raises(ValueError, match=named):
        read(reader, text)


def test_tables_of_different_hours_are_refused(read, grid):
    load = read(read_load_profile, "time,factor\n2030-01-01 00:00,1\n")
    wind = read(read_availability, "time,1\n2030-01-02 00:00,1\n")
    with pytest.raises(ValueError, match="2030-01-01 00:00 where availability has 2030-01-02"):
        MarketGame(grid, load_profile=load, availability=wind)


def test_the_command_compares_both_behaviours_over_hours(samples, tmp_path):
    files = {"load-profile": "load", "availability": "wind", "storage": "batteries"}
    files |= {"emissions": "plants", "ramp-limits": "plants"}
    flags = [f"--{flag}-file={samples / name}.csv" for flag, name in files.items()]
    flags += ["--firms=2", "--emission-cap=100", "--compare", "--plot", f"--out={tmp_path}"]
    assert main(["market", str(samples / "triangle.m"), *flags]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    tables = {
        name: list(csv.DictReader((tmp_path / f"{name}.csv").read_text("utf-8-sig").splitlines()))
        for name in ("comparison", "comparison_buses", "storage")
    }
    (welfare,) = (row for row in tables["comparison"] if row["figure"] == "welfare")
    loss = float(welfare["competitive"]) - float(welfare["cournot"])
    assert 0 < summary["deadweight_loss"] == pytest.approx(loss)
    assert summary["emissions"] == pytest.approx(100)
    last = tables["comparison_buses"][-1]
    assert (last["hour"], last["bus"]) == ("2030-01-14 08:00:00", "7")
    ratio = float(last["cournot_price"]) / float(last["competitive_price"])
    assert float(last["markup"]) == pytest.approx(ratio - 1)
    assert len(tables["storage"]) == 6
