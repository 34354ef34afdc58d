"""How each reader's time and memory grow with its file."""

import logging
import math
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from scipy import io

from benchmarks.measures import seconds
from sparsegnep.networks import read_gmns, read_matpower, read_road_tables, read_tntp

ROWS = 20_000  # and ten times as many; for a matrix, cells


def write_table(path, header, *columns, delimiter=","):
    rows = np.column_stack(np.broadcast_arrays(*columns))
    np.savetxt(path, rows, "%.8g", delimiter, header=header, comments="")
    return path


def ring(folder, nodes):
    tail = np.arange(nodes) + 1
    header = "from,to,free_flow_time,capacity"
    return write_table(folder / "ring.csv", header, tail, np.roll(tail, 1), 1.5, 900)


def matrix(cells):
    return np.random.default_rng(0).uniform(1, 9, (math.isqrt(cells),) * 2).round(2)


def gmns(folder, rows):
    node = np.arange(rows) + 1
    header = "link_id,from_node_id,to_node_id,directed,length,free_speed,lanes,capacity"
    write_table(
        folder / "link.csv", header, node, node, np.roll(node, 1), node % 2, 0.4, 35, 2, 900
    )
    zone = node // 5 + 1
    write_table(folder / "node.csv", "node_id,x_coord,y_coord,zone_id", node, node, 0.5, zone)
    write_table(folder / "demand.csv", "o_zone_id,d_zone_id,volume", zone, zone[::-1], 2.5)
    return partial(read_gmns, folder)


def trip_list(folder, rows):
    origin, destination = divmod(np.arange(rows), 500)
    header = "o_zone_id,d_zone_id,volume"
    trips = write_table(folder / "trips.csv", header, origin + 1, destination + 1, 2.5)
    return partial(read_road_tables, ring(folder, 500), trips)


def square(folder, cells):
    zones = np.arange(math.isqrt(cells)) + 1
    header = ",".join(["", *map(str, zones)])
    trips = write_table(folder / "trips.csv", header, zones, *matrix(cells))
    return partial(read_road_tables, ring(folder, len(zones)), trips)


def omx(folder, cells):
    import h5py

    with h5py.File(folder / "trips.omx", "w") as file:
        file.create_dataset("data/cars", data=matrix(cells), compression="gzip")
    return partial(read_road_tables, ring(folder, math.isqrt(cells)), folder / "trips.omx")


def tntp_nodes(folder, rows):
    (folder / "net").write_text("1 2 100 1 5 0.15 4")
    (folder / "trips").write_text("Origin 1\n2 : 5;")
    nodes = write_table(folder / "nodes", "", np.arange(rows) + 1, 0.5, 1.5, delimiter="\t\t")
    return partial(read_tntp, folder / "net", folder / "trips", nodes_file=nodes)


def grid_tables(rows):
    bus = np.arange(rows) + 1
    columns = {
        "bus": (bus, 1, 4000.5, 0, 0),
        "gen": (bus[::10], *[1] * 7, 100, 0),
        "branch": (bus, np.roll(bus, 1), 0, 0.1, *[0] * 6, 1),
        "gencost": (2, 0, 0, 2, bus[::10], 0),
    }
    return {name: np.column_stack(np.broadcast_arrays(*each)) for name, each in columns.items()}


def m_file(folder, rows):
    with (folder / "case.m").open("w") as file:
        for name, table in grid_tables(rows).items():
            np.savetxt(file, table, "%.8g", header=f"mpc.{name} = [", footer="];", comments="")
        file.write("mpc.baseMVA = 100;\nmpc.bus(:, [3 4]) = mpc.bus(:, [3 4]) / 1e3;")
    return partial(read_matpower, folder / "case.m")


def mat_file(folder, rows):
    case = {"baseMVA": 100, **grid_tables(rows)}
    io.savemat(folder / "case.mat", {"mpc": case}, do_compression=True)
    return partial(read_matpower, folder / "case.mat")


def peak_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


FORMATS = {f.__name__: f for f in (gmns, trip_list, square, omx, tntp_nodes, m_file, mat_file)}


class Readers:
    params, param_names, timeout = [list(FORMATS)], ["format"], 600

    def setup(self, name):
        logging.getLogger("sparsegnep").setLevel(logging.ERROR)
        self.folders = [tempfile.TemporaryDirectory() for _ in range(2)]
        self.small, self.large = (
            FORMATS[name](Path(folder.name), rows)
            for folder, rows in zip(self.folders, (ROWS, 10 * ROWS), strict=True)
        )

    def teardown(self, name):
        for folder in self.folders:
            folder.cleanup()

    def track_time_for_ten_times_the_rows(self, name):
        """Both timings are equally long and alternate, so that the machine's drift cancels."""
        ratios = (
            seconds(self.large) / np.mean([seconds(self.small) for _ in range(10)])
            for _ in range(5)
        )
        return float(np.median(list(ratios)))

    def track_memory_for_ten_times_the_rows(self, name):
        return peak_bytes(self.large) / peak_bytes(self.small)
