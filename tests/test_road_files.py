"""GMNS folders and matrices of trips, against values worked out on paper."""

import json
import shutil

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from packed_zeros import packed_zeros

import sparsegnep as sg
from sparsegnep.batch.spec import read_spec
from sparsegnep.cli.main import main
from sparsegnep.networks import RoutingGame, read_charges, read_gmns, read_road_tables, read_tntp

PLAIN, TRIP = "from,to,free_flow_time,capacity", "origin,destination,demand\n1,2,200"
RING = f"{PLAIN}\n1,2,5,100\n2,3,5,100\n3,1,5,100"
TNTP_RING = "<FIRST THRU NODE> 1\n1 2 100 1 5 .15 4\n2 3 100 1 5 .15 4\n3 1 100 1 5 .15 4"
RING_TRIPS = np.array([[0, 10, 20], [0, 0, 0], [0, 0, 0]])


def wardrop(roads):
    game = RoutingGame(roads, behavior="wardrop")
    result = sg.solve(game)
    assert result.success, result.message
    return game, result


def total_cost(roads):
    game, result = wardrop(roads)
    return game.total_cost(result)


def ring_flows(roads):
    game, result = wardrop(roads)
    return game.link_flows(result)


def written(folder, **tables):
    for name, text in tables.items():
        (folder / f"{name}.csv").write_text(text)
    return folder


@pytest.mark.parametrize(
    ("link", "node", "column", "as_gmns", "as_plain"),
    [
        (f"{PLAIN},VDF_alpha,VDF_beta\n1,2,10,100,1,1", None, "VDF_alpha", 6000, 6800),
        (f"{PLAIN},lanes\n1,2,10,100,2", None, "lanes", 2300, 6800),
        (f"{PLAIN},directed\n2,1,10,1e5,false\n1,2,60,1e5,true", None, "directed", 2000, 12000),
        (f"{PLAIN}\n1,2,1,1e5\n2,3,30,1e5", "node_id,zone_id\n1,1\n2,\n3,2", "zone_id", 6200, 200),
    ],
)
def test_gmns_applies_what_a_plain_table_warns_of(
    tmp_path, caplog, link, node, column, as_gmns, as_plain
):
    written(tmp_path, link=link, demand=TRIP, **({"node": node} if node else {}))
    assert total_cost(read_gmns(tmp_path)) == pytest.approx(as_gmns)
    assert "ignoring" not in caplog.text
    nodes_file = node and tmp_path / "node.csv"
    plain = read_road_tables(tmp_path / "link.csv", tmp_path / "demand.csv", nodes_file=nodes_file)
    assert total_cost(plain) == pytest.approx(as_plain)
    assert f"ignoring the columns '{column}'" in caplog.text


def test_the_sample_folder(samples, caplog):
    roads = read_gmns(samples / "gmns")
    assert roads.link_ids.tolist() == [11, 12, 13, 15, 13, -1, -1, -1, -1]
    assert_allclose(roads.free_flow_time[:5], [3, 2.501, 3, 6, 3])
    assert_allclose(roads.capacity[:5], [1800, 600, 1200, 3600, 1200])
    assert (roads.tail[4], roads.head[4], roads.zones) == (4, 3, {20: 30, 10: 4})
    assert "leaving out 1 of the links" in caplog.text
    assert "assuming b 0.15; power 4" in caplog.text


@pytest.mark.parametrize(
    ("config", "length", "speed"),
    [
        (None, 10, 60),
        ("m,kph", 1e4, 60),
        ("ft,mph", 52_800, 60),
        ("km,m/s", 12, 20),
        ("km,", 5, 30),
    ],
)
def test_units(tmp_path, config, length, speed):
    link = f"from_node_id,to_node_id,length,lanes,free_speed,capacity\n1,2,{length},2,{speed},100"
    written(tmp_path, link=link, demand="o_zone_id,d_zone_id,volume\n1,2,200")
    if config:
        written(tmp_path, config=f"long_length,speed\n{config}")
    for roads in (
        read_gmns(tmp_path),
        read_road_tables(tmp_path / "link.csv", tmp_path / "demand.csv"),
    ):
        assert total_cost(roads) == pytest.approx(2300)


@pytest.mark.parametrize("name", [str, "n{}".format])
def test_no_route_cuts_through_a_zone(tmp_path, name):
    """Zone 7's two nodes would join 1 to 4 in 2 minutes, as would the centroid 5."""
    links = [(1, 2, 1), (3, 4, 1), (1, 5, 1), (5, 4, 1), (1, 4, 30)]
    nodes = [(1, "1,"), (2, "7,"), (3, "7,"), (4, "2,"), (5, "8,centroid")]
    written(
        tmp_path,
        link="\n".join([PLAIN, *(f"{name(a)},{name(b)},{time},1e9" for a, b, time in links)]),
        node="\n".join(["node_id,zone_id,node_type", *(f"{name(n)},{rest}" for n, rest in nodes)]),
        demand=f"{TRIP}\n1,7,10\n7,2,5",
    )
    game, result = wardrop(read_gmns(tmp_path))
    assert game.total_cost(result) == pytest.approx(200 * 30 + 10 + 5)
    assert game.zones.tolist() == [1, 2, 7, 8]
    assert_allclose(game.skims(result)[[0, 2]], [[0, 30, 1, 1], [np.inf, 1, 0, np.inf]])


def test_what_is_not_applied_is_named(tmp_path, caplog):
    link = f"{PLAIN},toll,VDF_PHF1,VDF_alpha2,geometry,grade\n1,2,10,,2,0.9,1,POINT,3"
    written(tmp_path, link=link, demand="O,D,cars\n1,2,200", movement="", demand_pm="")
    assert total_cost(read_gmns(tmp_path, lane_capacity=200)) == pytest.approx(2300)
    for name in ("tolls", "PHF1", "alpha2", "movement", "demand_pm", "'cars'", "capacity 200"):
        assert name in caplog.text
    assert "geometry" not in caplog.text
    assert total_cost(read_gmns(tmp_path, lane_capacity=200, toll_weight=3)) == pytest.approx(3500)


def test_public_folders(data):
    folder = data / "tntp"
    tntp = wardrop(read_tntp(folder / "SiouxFalls_net.tntp", folder / "SiouxFalls_trips.tntp"))
    gmns = wardrop(read_gmns(data / "gmns/Sioux_Falls"))
    assert_allclose(gmns[0].link_flows(gmns[1]), tntp[0].link_flows(tntp[1]), rtol=1e-6)
    assert gmns[0].total_cost(gmns[1]) == pytest.approx(7480225.3)
    assert total_cost(read_gmns(data / "gmns/Braess_Paradox")) == pytest.approx(264_000)
    with pytest.raises(ValueError, match="--lane-capacity"):
        read_gmns(data / "gmns/ASU")
    game, result = wardrop(read_gmns(data / "gmns/ASU", lane_capacity=1800))
    assert game.total_cost(result) == pytest.approx(game.skims(result)[0, 1])  # its only trip


def omx(path, lookups=None, **matrices):
    with h5py.File(path, "w") as file:
        for name, values in matrices.items():
            file.create_dataset(f"data/{name}", data=values, compression="gzip", shuffle=True)
        for name, values in (lookups or {}).items():
            file[f"lookup/{name}"] = values
    return path


@pytest.mark.parametrize("form", ["tntp", "list", "square", "omx"])
@pytest.mark.parametrize("read", [read_tntp, read_road_tables, read_gmns])
def test_any_trips_go_with_any_network(tmp_path, read, form):
    texts = {
        "tntp": "Origin 1\n2 : 10; 3 : 20;",
        "list": "o_zone_id,d_zone_id,volume\n1,2,10\n1,3,20\n2,1,",
        "square": ",3,1,2,9\n1,20,0,10,0\n2,0,0,0,0\n3,0,0,0,0\n9,0,0,0,0",
    }
    written(tmp_path, net=TNTP_RING if read is read_tntp else RING, trips=texts.get(form, ""))
    if form == "omx":
        omx(tmp_path / "trips.csv", {"taz": [3, 2, 1]}, cars=RING_TRIPS[::-1, ::-1])
    assert_allclose(ring_flows(read(tmp_path / "net.csv", tmp_path / "trips.csv")), [30, 20, 0])


def test_a_choice_of_matrices_or_lookups_is_the_users(tmp_path):
    net = written(tmp_path, net=RING) / "net.csv"
    lookups = {"district": [1, 1, 2], "name": [b"a", b"b", b"c"], "taz": [1, 2, 3]}
    path = omx(tmp_path / "t.omx", lookups, am=RING_TRIPS, pm=2 * RING_TRIPS)
    with pytest.raises(ValueError, match="t.omx:am; it has am, pm"):
        read_road_tables(net, path)
    assert_allclose(ring_flows(read_road_tables(net, f"{path}:pm")), [60, 40, 0])
    omx(path, lookups | {"other": [2, 3, 1]}, am=RING_TRIPS)
    with pytest.raises(ValueError, match="choose a lookup"):
        read_road_tables(net, path)
    assert_allclose(ring_flows(read_road_tables(net, f"{path}:am:other")), [0, 30, 20])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda file: file.create_dataset("data/m", (10**6, 10**6), "f8", chunks=True), "limit"),
        (lambda file: file.create_dataset("data/m", (5000, 5000), "f8", chunks=(1, 1)), "chunks"),
        (
            lambda file: file.create_dataset(
                "data/m", (3, 3), "f8", compression="gzip"
            ).id.write_direct_chunk((0, 0), packed_zeros(260)),
            "unpacks past the limit",
        ),
        (lambda file: file.create_dataset("data/m", (3, 3), "f8", external="net.csv"), "other"),
        (lambda file: file.create_dataset("data/m", (3, 2), "f8"), "no square matrix"),
        (lambda file: file.create_dataset("data/m", data=[[0, np.nan]] * 2), "nan from 1 to 2"),
        (lambda file: file.create_group("data"), "no matrix"),
    ],
)
def test_unfit_matrices_are_refused(tmp_path, make, cause):
    with h5py.File(tmp_path / "t.omx", "w") as file:
        make(file)
    with pytest.raises(ValueError, match=f"t.omx: .*{cause}"):
        read_road_tables(written(tmp_path, net=RING) / "net.csv", tmp_path / "t.omx")


def test_the_command_takes_a_folder_and_writes_skims(samples, tmp_path):
    assert main(["routing", str(samples / "gmns"), "--skims", "--out", str(tmp_path)]) == 0
    lines = (tmp_path / "skims.csv").read_text().splitlines()
    assert lines[:3] == ["origin,destination,cost", "10,10,0.0", "10,20,inf"]
    assert (tmp_path / "links.csv").read_text().splitlines()[1].endswith(",11")
    net, trips = (str(samples / name) for name in ("links.csv", "square.csv"))
    assert main(["routing", net, "--behavior", "wardrop", trips]) == 0
    assert main(["routing", net]) == main(["routing", net, trips, "--skims"]) == 2


def test_an_unsolved_run_has_no_totals(tmp_path, capsys):
    written(tmp_path, link=f"{PLAIN}\n1,2,10,100", demand=f"{TRIP}\n2,1,0.01")
    assert main(["routing", str(tmp_path), "--out", str(tmp_path / "out")]) == 1
    assert "cost" not in capsys.readouterr().out
    assert "total_cost" not in json.loads((tmp_path / "out/summary.json").read_text())


def test_a_sweep_notices_a_change_in_the_folder(samples, tmp_path):
    folder = shutil.copytree(samples / "gmns", tmp_path / "gmns")

    def key():
        return read_spec({"kind": "routing", "base": {"net_file": folder}})[0].key

    before = key()
    written(folder, links="what a run wrote")
    assert key() == before
    written(folder, config="long_length,speed\nft,mph")
    assert key() != before


@pytest.mark.parametrize(
    "text",
    ["0,2,3\n1,0,5\n1,2,0", ",a,b,am\n0,1,2,3\n1,2,3,1\n2,3,1,2", "a,b,am\n1,2,3\n2,1,4\n3,1,5"],
)
def test_rows_of_numbers_are_no_square_table(tmp_path, text):
    written(tmp_path, net=RING, trips=text)
    with pytest.raises(ValueError, match="A square table needs"):
        read_road_tables(tmp_path / "net.csv", tmp_path / "trips.csv")


@pytest.mark.parametrize("kind", ["light rail", "Shared Use Path", "footway"])
def test_cars_keep_off_other_ways(tmp_path, kind):
    link = f"{PLAIN},facility_type,link_type\n1,2,1,1e9,,{kind}\n1,2,10,1e9,,motorway"
    assert total_cost(read_gmns(written(tmp_path, link=link, demand=TRIP))) == pytest.approx(2000)


def test_a_link_id_picks_one_of_parallel_links(tmp_path):
    link, charges = f"{PLAIN},link_id\n1,2,1,9,a\n1,2,2,9,b", "link_id,from,to,charge\nb,1,2,5"
    roads = read_gmns(written(tmp_path, link=link, demand=TRIP, charges=charges))
    assert read_charges(tmp_path / "charges.csv", roads).tolist() == [0, 5]
