"""Text files as people save them, and as accidents leave them."""

import logging
import shutil
from dataclasses import asdict

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from sparsegnep import networks
from sparsegnep.batch.spec import read_spec
from sparsegnep.storage import text
from sparsegnep.storage.spreadsheets import format_table
from sparsegnep.storage.tables import read_table

READERS = {
    "town_net.tntp": lambda path, at: asdict(
        networks.read_tntp(path, at / "town_trips.tntp", toll_weight=1)
    ),
    "town_trips.tntp": lambda path, at: asdict(networks.read_tntp(at / "town_net.tntp", path)),
    "links.csv": lambda path, at: asdict(networks.read_road_tables(path, at / "trips.csv")),
    "trips.csv": lambda path, at: asdict(networks.read_road_tables(at / "links.csv", path)),
    "nodes.csv": lambda path, at: asdict(
        networks.read_road_tables(at / "links.csv", at / "trips.csv", nodes_file=path)
    ),
    "limits.csv": lambda path, at: networks.read_link_limits(
        path, networks.read_road_tables(at / "links.csv", at / "trips.csv")
    ),
    "owners.csv": lambda path, at: networks.read_ownership(
        path, networks.read_matpower(at / "triangle.m")
    ),
    "triangle.m": lambda path, at: asdict(networks.read_matpower(path)),
    "feeder.m": lambda path, at: asdict(networks.read_matpower(path)),
    "square.csv": lambda path, at: asdict(networks.read_road_tables(at / "links.csv", path)),
    "town_node.tntp": lambda path, at: asdict(
        networks.read_tntp(at / "town_net.tntp", at / "town_trips.tntp", nodes_file=path)
    ),
    **{
        f"gmns/{name}.csv": lambda path, at: asdict(networks.read_gmns(path.parent))
        for name in ("link", "node", "config", "demand")
    },
}
TABLES = [name for name in READERS if name.endswith(".csv") and name != "square.csv"]


@pytest.fixture
def read(samples, tmp_path):
    shutil.copytree(samples / "gmns", tmp_path / "gmns")

    def read(name, change=str.encode):
        content = change((samples / name).read_text(encoding="utf-8"))
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return READERS[name](tmp_path / name, samples)

    return read


def test_the_samples_mean_what_they_say(read):
    town = read("town_net.tntp")
    assert [
        town[name][3] for name in ("tail", "head", "capacity", "free_flow_time", "fixed_cost")
    ] == [4, 5, 1200.5, 2.25, 30]
    assert_equal(
        [town["no_through"], town["demand"]],
        [np.array([1, 2, 3]), np.array([250, 1500.5, 10, 1200])],
    )
    nodes = read("nodes.csv")
    assert (list(nodes["no_through"]), nodes["coordinates"]["Old Town"]) == (
        ["Mühle"],
        (1.5, -1.25),
    )
    assert read("town_node.tntp")["coordinates"][2] == (0.5, -1.25)
    assert_allclose([*read("feeder.m")["load"], *read("feeder.m")["reactance"]], [0, 100, 1e-3])
    assert_allclose(read("limits.csv"), [np.inf, np.inf, 300.5, np.inf, 1100])


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize(
    "change",
    [
        lambda content: content.encode("utf-8-sig"),
        lambda content: content.encode("utf-16"),
        lambda content: content.encode("utf-16-be"),
        lambda content: content.encode("cp1252"),
        lambda content: content.replace("\n", "\r\n"),
        lambda content: content.replace("\n", "\r"),
        lambda content: "\n" + content.replace("\n", " \n\n"),
        lambda content: content.rstrip(),
    ],
)
def test_encodings_and_line_ends(read, name, change):
    assert_equal(read(name, change), read(name))


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize(
    "change",
    [
        lambda content: content.replace(",", ";").replace(".", ","),
        lambda content: content.replace(",", "\t"),
        lambda content: content.replace(",", ", "),
        lambda content: "Exported from the city model, 2024\n\n" + content + ",,\n",
        lambda content: (
            content.split("\n")[0].upper().replace("_", " ") + content[content.index("\n") :]
        ),
    ],
)
def test_spreadsheet_habits(read, name, change):
    assert_equal(read(name, change), read(name))


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("town_net.tntp", "\t;", ";"),
        ("town_net.tntp", "2500", "2.5e+003"),
        ("town_net.tntp", "~", "2024 survey\n"),
        ("town_trips.tntp", "<NUMBER", "Origin-destination table\n<NUMBER"),
        ("town_net.tntp", "<NUMBER OF ZONES>", "Our town\n<number of zones>"),
        ("town_net.tntp", "<NUMBER OF NODES> 6", "<NUMBER OF NODES> 9999999999999"),
        ("town_trips.tntp", "Origin 2", "~ a remark\nORIGIN 3\nOrigin\t2"),
        (
            "triangle.m",
            "mpc.gen = [",
            "%{\nmpc.bus(1) = 2;\n%}\nmpc.names = {'50% ]'; 'b'};\nmpc.GEN = [ ...\n",
        ),
        ("triangle.m", "\t0\t0\t0\t0\t1", ", 0, 0, 0, 0, 1"),
        ("trips.csv", "1800.5", '"1,800.5"'),
        ("trips.csv", "origin,destination,demand", "orig_taz,dest_taz,total"),
        ("trips.csv", "origin,destination,demand", "O,D,Ton"),
        ("square.csv", "from\\to,", ","),
        ("square.csv", "from\\to,", ""),
        ("square.csv", ",0,", ",,"),
        ("square.csv", ",", ";"),
        ("square.csv", "Harbour,0,0,0,0", "Harbour,0,0,0,0\nTotal,0,0,250.25,2200.5"),
        ("town_node.tntp", "\t", " \t \t"),
        ("town_node.tntp", "Node\tX\tY\t;\n", ""),
        ("town_node.tntp", "Node\tX\tY\t;", "NodeID Xcoord Ycoord"),
        ("town_node.tntp", "\t;", ";"),
        ("gmns/node.csv", "0\n", "0.0\n"),
        ("gmns/node.csv", "0,\n", "0,0\n"),
        ("gmns/node.csv", "0,\n", "0,NaN\n"),
        ("gmns/config.csv", "m,kph", "Metres,km/h"),
        ("feeder.m", "ohms =", "if 1 - 1, x = f(a(end)); if y\nend\nend\nohms ="),
        ("feeder.m", "0.8));", "0.8)); return\nmpc.bus(:, 3) = mpc.bus(:, 3) * 2;"),
        ("feeder.m", "[F_BUS, T_BUS, BR_R, BR_X] = idx_brch", "define_constants"),
        ("feeder.m", "[PD, QD]", "PD:4"),
        ("feeder.m", "ohms =", "#{\nmpc.bus(:, 3) = mpc.bus(:, 3) * 2;\n#}\nmpc.n = 2;\nohms ="),
        ("square.csv", "from\\to,", "4,"),
        ("trips.csv", "origin,", "Origin 2019\norigin,"),
        ("links.csv", "from,", "Made of from_node_id and to_node_id\nfrom,"),
        ("gmns/node.csv", "0,\n", "0,#N/A\n"),
        ("gmns/link.csv", "5,0,,walk", "5,1,900,Walk; bike"),
        ("feeder.m", "50/5", "-2^2 + 2^3^2 - 100 * 2^-1"),
        ("feeder.m", "\t0;\n];\n[PQ", "\t0\t7\tNaN;\n];\n[PQ"),
    ],
)
def test_other_spellings(read, name, old, new):
    assert_equal(read(name, lambda content: content.replace(old, new)), read(name))


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("town_net.tntp", "\t2.25", "\tinf", "line 11: free flow time is inf"),
        ("town_net.tntp", "\t2.25", "\t", "line 11: this link has 9 fields"),
        ("town_net.tntp", "\t2.25", "\t2,25", "line 11: .*decimal point"),
        ("town_net.tntp", "1200.5", "0", "line 11: capacity is 0"),
        ("town_net.tntp", "LINKS> 9", "LINKS> 9000000000000", "line 4: .*cut short"),
        ("town_net.tntp", "~", "~ critical speed", "not tolls"),
        ("town_trips.tntp", "3 : 1200", "99 : 1200", "line 9: zone 99"),
        ("town_trips.tntp", "250.0", "-250.0", "line 6: demand is -250"),
        ("town_trips.tntp", "3 : 1200.0;", "3 :", "line 9: expected"),
        ("links.csv", "capacity", "size", "line 1: no column capacity"),
        ("links.csv", "power", "alpha", "line 1: two columns"),
        ("links.csv", "1.25", "1,25", "line 4: the row has 7 fields"),
        ("links.csv", "Bridge,Harbour", "bridge,Harbour", "line 5: .*only in case"),
        ("trips.csv", "Bridge", "Ford", "line 3: origin 'Ford'"),
        ("links.csv", "1400,0.15,4", "1400,0.15,4\nTotal,,16.75,7500.5,,", "line 7: .*of totals"),
        ("links.csv", "1400,0.15,4", "1400,0.15,4\n,,16.75,7500.5,,", "line 7: .*of totals"),
        ("links.csv", "power\n", "power\n,,min,veh/h,,\n", "line 2: .*of units"),
        ("links.csv", "power\n", "power\nid,id,[min],[veh/h],-,-\n", "line 2: .*of units"),
        ("square.csv", "Bridge,0,0,0,400", "Ford,0,0,0,400", "line 3: origin 'Ford'"),
        ("square.csv", "Bridge,0,0,0,400", "Bridge,0,0,400", "line 3: the row has 3 values"),
        ("square.csv", "Old Town,0", "Bridge,0", "line 4: zone Bridge already"),
        ("square.csv", "400", "-400", "line 3: demand is -400 from Bridge to Harbour"),
        ("gmns/link.csv", "2,900", "2,", "line 2: .*no capacity.*--lane-capacity"),
        ("gmns/link.csv", "3000,60", "3000,0", "line 4: free_speed is 0"),
        ("gmns/link.csv", "3000,60", ",60", "line 4: .*no length"),
        ("gmns/link.csv", "4,false,3000", "4,both,3000", "line 4: directed"),
        ("gmns/node.csv", "3,2.25", "1,2.25", "line 4: .*another zone"),
        ("gmns/demand.csv", "20,10", "20,4", "line 2: zone 4 is not the zone_id"),
        ("gmns/config.csv", "kph", "knots", "line 2: speed is 'knots'"),
        ("gmns/config.csv", "kph", "", "line 2: speed must"),
        ("feeder.m", "cos(acos(0.8))", "system(1)", "line 25: .*never executed"),
        ("feeder.m", "* cos", "+ cos", "line 25: .*never executed"),
        ("feeder.m", "0.8)", "1.8)", "line 25: .*has no value"),
        ("feeder.m", "/ ohms", "/ 0", "line 24: .*divides by 0"),
        ("feeder.m", "mpc.bus(1,", "mpc.bus(3,", "line 23: .*no row 3"),
        ("feeder.m", "ohms =", "if 0\nelse\nend\nohms =", "line 24: 'else' is code"),
        ("feeder.m", "ohms =", f"x = {'(' * 900}1{')' * 900};\nohms =", "line 23: .*never exec"),
        ("feeder.m", "\t1\t200\t0;\n]", "\tNaN\t200\t0;\n]", "line 11: .*NaN in column 8"),
        ("limits.csv", "300.5", '"1,300"', "line 2: .*thousands separator"),
        ("limits.csv", "Bridge,Old Town", "Harbour,Bridge", "line 2: there is no link"),
        ("nodes.csv", ",no\n", ",maybe\n", "line 2: through"),
        ("owners.csv", "2,South Power\n", "", "generator 2 .* no firm"),
        (
            "triangle.m",
            "mpc.gen = [",
            "mpc.bus(:, 3) = 0;\nmpc.gen = [",
            "line 10: .*never executed",
        ),
        ("triangle.m", "];\nmpc.gen =", "] / 1000;\nmpc.gen =", "line 9: .*never executed"),
        ("triangle.m", "40.5", "40,5", "line 7: .*decimal comma"),
        ("triangle.m", "\t2\t7\t0", "\t2\t8\t0", "line 18: .*does not exist"),
        ("triangle.m", "2150", "160", "line 23: .*not convex"),
        ("triangle.m", "\t3\t0.05", "\t3e12\t0.05", "line 22: .*N = 3e"),
        ("triangle.m", "2150;\n];", "2150;", "line 20: gencost is never closed"),
    ],
)
def test_faults_get_file_line_and_cause(read, name, old, new, cause):
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        read(name, lambda content: content.replace(old, new))


def test_names_in_an_unknown_code_page_are_refused(read):
    with pytest.raises(ValueError, match="line 2: .*save it as UTF-8"):
        read("owners.csv", lambda content: content.replace("Nordstrøm", "Волга").encode("cp1251"))


def test_missing_trips_are_warned_of(read, caplog):
    with caplog.at_level(logging.WARNING):
        read("town_trips.tntp", lambda content: content[: content.index("Origin 2")])
    assert "TOTAL OD FLOW" in caplog.text


def test_huge_ids_and_files_allocate_nothing(read, samples, tmp_path):
    town = read("town_net.tntp", lambda content: content.replace("\t6\t", "\t2000000000000000\t"))
    assert len(networks.RoutingGame(networks.RoadNetwork(**town)).lb) < 20
    with (tmp_path / "huge.m").open("wb") as file:
        file.truncate(text.SIZE_LIMIT + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        networks.read_matpower(tmp_path / "huge.m")


@pytest.mark.parametrize("name", [*READERS, "sweep.toml"])
def test_damaged_files_give_a_result_or_a_clear_error(samples, tmp_path, name):
    shutil.copytree(samples / "gmns", tmp_path / "gmns")
    rng, original = np.random.default_rng(0), (samples / name).read_bytes()
    reader = READERS.get(name, lambda path, at: read_spec(path))
    junk = [
        b"",
        b"\0",
        b"-",
        b"nan",
        b"1e999",
        b'"',
        b"\n",
        b";",
        b",",
        b"\xff",
        b"[",
        b"]",
        b"9" * 400,
        b":",
        b"0",
        b".",
    ]
    messages = []
    for _ in range(300):
        start = rng.integers(len(original))
        end = start + rng.choice([0, 1, 3, 40, 9999])
        (tmp_path / name).write_bytes(
            original[:start] + junk[rng.integers(len(junk))] + original[end:]
        )
        try:
            reader(tmp_path / name, samples)
        except text.FileError as error:
            messages.append(str(error))
    assert len(messages) > 30
    assert all(message.startswith((str(tmp_path), str(samples))) for message in messages)


def test_labels_stay_text_and_come_back(tmp_path):
    labels = ["=1+1", "-north", "007", "1-2", "MAR1", "Market", "'quoted"]
    written = format_table({"node": labels, "x": np.full(7, -1.5)})
    assert [line.split(",")[0][0] == "'" for line in written.splitlines()[1:]] == [True] * 5 + [
        False,
        True,
    ]
    (tmp_path / "t.csv").write_text(written)
    table = read_table(tmp_path / "t.csv", {"node": (), "x": ()}, ["node"])
    assert table.labels("node") == labels
    assert_allclose(table.numbers("x")["x"], -1.5)


def test_every_public_network_is_read_or_refused(data, tmp_path):
    (tmp_path / "trips").write_text("Origin 1\n2 : 5;")
    for net in (data / "tntp").glob("*_net*.tntp"):
        trips = net.with_name(net.name.replace("_net.", "_trips."))
        if net.name.startswith("munich"):
            with pytest.raises(ValueError, match=r"munich_net.tntp, line \d+: .*(inf|fields)"):
                networks.read_tntp(net, trips)
        else:
            assert (
                len(networks.read_tntp(net, tmp_path / "trips" if trips == net else trips).tail)
                >= 5
            )
