"""Tables of classes and skims, and networks as other tools write them."""

import csv
import json

import numpy as np
import pytest

from sparsegnep.batch.provenance import input_hash
from sparsegnep.cli.main import main
from sparsegnep.networks import RoutingGame, read_classes, read_gmns, read_road_tables

LINKS = "from,to,free_flow_time,capacity,b,power\n1,2,10,10,1,1\n1,3,6,12,1,1\n3,2,6,12,1,1\n"
TRIPS = "origin,destination,demand\n1,2,{}\n"
GMNS = "from_node_id,to_node_id,directed,length,free_speed,lanes,capacity"


def write(folder, **files):
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text)
    return folder


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    classes = "class,trips,pce,banned\nlorry,lorries.csv,2.5,bans.csv\n"
    files = {"lorries": TRIPS.format(4), "bans": "from,to\n1,3\n", "classes": classes}
    return write(tmp_path, links=LINKS, cars=TRIPS.format(10), **files)


def test_a_base_case_and_then_elastic_demand_on_the_command_line(study):
    h5py = pytest.importorskip("h5py")
    common = ["routing", "links.csv", "cars.csv", "--behavior", "wardrop", "--quiet"]
    common += ["--classes-file", "classes.csv"]
    assert main([*common, "--skims", "--omx", "--select-link-file", "bans.csv", "--out", "a"]) == 0
    direct = rows(study / "a/links.csv")[0]
    assert [float(direct[f"vehicles_{n}"]) for n in ("car", "lorry")] == pytest.approx([1, 4])
    (users,) = rows(study / "a/select_link.csv")
    assert (users["class"], float(users["trips"])) == ("car", pytest.approx(9))
    with h5py.File(study / "a/skims.omx") as file:
        assert file["data/lorry"][0, 1] == pytest.approx(21)
    common += ["--elasticity", "0.5", "--reference-costs-file", "a/skims.csv"]
    assert main([*common, "--out", "b"]) == 0
    assert [float(row["trips"]) for row in rows(study / "b/trips_made.csv")] == pytest.approx(
        [10, 4]
    )
    assert json.loads((study / "b/summary.json").read_text())["trips"] == pytest.approx(14)


def test_the_hash_of_a_class_table_covers_the_files_that_it_names(study):
    before = input_hash("classes.csv", "classes_file")
    write(study, lorries=TRIPS.format(5))
    assert input_hash("classes.csv", "classes_file") != before


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("van,lorries.csv,-2", "line 3.*car units.*'van'"),
        ("lorry,lorries.csv,1", "line 3.*'lorry' is listed twice"),
        ("van,missing.csv,1", "line 3.*'van'.*missing.csv"),
    ],
)
def test_bad_classes_are_named_with_their_line(study, row, message):
    write(study, classes=f"class,trips,pce\nlorry,lorries.csv,2\n{row}\n")
    with pytest.raises(ValueError, match=message):
        read_classes("classes.csv", read_road_tables("links.csv", "cars.csv"))


@pytest.mark.parametrize(
    ("body", "message"),
    [("2,1,5", "no value for the trip from 1 to 2"), ("1,2,5\n1,2,6", "listed again")],
)
def test_bad_skims_are_refused(study, body, message):
    write(study, skims=f"origin,destination,cost\n{body}\n")
    with pytest.raises(ValueError, match=message):
        RoutingGame(
            read_road_tables("links.csv", "cars.csv"), elasticity=1, reference_costs="skims.csv"
        )


@pytest.mark.parametrize("stray", ["1,9,1", "2,3,1"])
def test_stray_trips_are_dropped_on_request(study, caplog, stray):
    write(study, cars=TRIPS.format(100) + stray)
    assert read_road_tables("links.csv", "cars.csv", drop_stray_trips=True).demand == [100]
    assert "dropped 1 trip of 101" in caplog.text


def test_an_omx_file_that_is_still_open_is_read(study):
    with pytest.importorskip("h5py").File("trips.omx", "w") as file:
        file["data/cars"], file["lookup/zone"] = [[0.0, 100.0], [0.0, 0.0]], [1, 2]
        file.flush()
        assert read_road_tables("links.csv", "trips.omx").demand == [100]


@pytest.mark.parametrize(
    ("columns", "arguments", "capacity", "warning"),
    [
        (",osm_way_id,facility_type", {}, 5400, "capacity per link"),
        (",osm_way_id,facility_type", {"capacity_per": "lane"}, 16200, ""),
        (",osm_way_id,from_biway", {}, 16200, ""),
        (",name,notes", {}, 16200, "--capacity-per link"),
        (",name,notes", {"capacity_per": "link"}, 5400, ""),
    ],
)
def test_whose_capacity(tmp_path, caplog, columns, arguments, capacity, warning):
    write(tmp_path, link=f"{GMNS}{columns}\n1,2,1,1,30,3,5400,7,0\n", demand=TRIPS.format(1))
    assert read_gmns(tmp_path, **arguments).capacity == [capacity]
    assert (
        warning in caplog.text if warning else "capacity" not in caplog.messages[0].split(": ")[1]
    )


@pytest.mark.parametrize(
    ("ends", "zones", "arguments", "barred"),
    [
        ("1,4 4,3 3,2 4,2", "1,1 2,2 3,3 4,", {}, [1, 2, 3]),
        ("1,4 4,3 3,2 4,2", "1,1 2,2 3,3 4,", {"through_zones": True}, []),
        ("1,4 4,3 3,2 4,2", "1,1 2,2 3,3 4,4", {}, []),  # all nodes are zones
        ("1,4 4,3 3,2 4,2", "1,1 2,2 3,3 4,4", {"through_zones": False}, [1, 2, 3, 4]),
        ("1,4 4,3 3,2", "1,1 2,2 3,3 4,", {}, []),  # the trip needs to pass zone 3
    ],
)
def test_centroids_by_their_numbers(tmp_path, ends, zones, arguments, barred):
    link = "\n".join([GMNS, *(f"{pair},1,1,30,1,100" for pair in ends.split())])
    node = "\n".join(["node_id,zone_id", *zones.split()])
    write(tmp_path, link=link, node=node, demand=TRIPS.format(1))
    assert sorted(read_gmns(tmp_path, **arguments).no_through) == barred


def test_units_that_are_written_with_speeds_given_or_unlikely(tmp_path, caplog):
    write(tmp_path, link=f"{GMNS}\n1,2,1,5280,30 mph,1,9\n", demand=TRIPS.format(1))
    assert read_gmns(tmp_path).free_flow_time == [10_560]
    assert "takes 10,560 min" in caplog.text
    assert read_gmns(tmp_path, units="ft,kph").free_flow_time == pytest.approx([2])
    write(tmp_path, link=f"{GMNS}\n1,2,1,1000,30 mph,1,9\n2,1,1,1000,30,1,9\n")
    assert read_gmns(tmp_path, units="m,kph").free_flow_time == pytest.approx([2 / 1.609344, 2])
    with pytest.raises(ValueError, match=r"line 3.*different units"):
        read_gmns(tmp_path)


def test_links_for_lorries_alone_are_kept_for_them(study):
    link = f"{GMNS},allowed_uses\n1,2,1,1,30,1,100,auto\n1,2,1,9,30,1,100,truck\n"
    write(study, link=link, demand=TRIPS.format(10), classes="class,trips\nlorry,lorries.csv\n")
    assert len(read_gmns(study).tail) == 1
    assert main(["routing", ".", "--classes-file", "classes.csv", "--quiet", "--out", "a"]) == 0
    flows = [float(row["flow"]) for row in rows(study / "a/links.csv")]
    assert np.allclose(flows, [10, 4])


def test_trips_are_stray_if_no_link_for_their_class_serves_them(study):
    link = f"{GMNS},allowed_uses\n1,2,1,1,30,1,100,all\n1,3,1,9,30,1,100,truck\n"
    write(study, link=link, demand=TRIPS.format(10) + "1,3,7")
    assert read_gmns(study, uses=["lorry"], drop_stray_trips=True).demand == [10]
    with pytest.raises(ValueError, match="allowed_uses or its bans leave class 'car'"):
        RoutingGame(read_gmns(study, uses=["lorry"]))
