"""The commands and their flags. A flag has the name of its Python argument."""

from argparse import SUPPRESS, ArgumentParser
from typing import Any

from sparsegnep import __version__


def _add_solver_flags(command: ArgumentParser, resumable: bool = True) -> None:
    add = command.add_argument_group("solver").add_argument
    add("--method", choices=("accelerated", "linear", "superlinear"))
    add("--linear-solver", choices=("auto", "direct", "krylov"))
    add("--tol", type=float, help="default 1e-8")
    add("--max-iter", type=int, metavar="N", help="default 500")
    add = command.add_argument_group("batch jobs").add_argument
    add("--time-limit", type=float, metavar="SECONDS", help="counted from start-up")
    if resumable:
        add("--checkpoint", metavar="FILE", help="save the state here, and resume from it")
        add("--checkpoint-interval", type=float, metavar="SECONDS", help="default 300")
    add(
        "--threads",
        type=int,
        metavar="N",
        help="default: the Slurm allocation, else all usable cores",
    )
    add = command.add_argument_group("output").add_argument
    add("--out", metavar="DIR", help="write summary.json and CSV tables here")
    add("--plot", action="store_true", help="also write pictures to --out (extra 'plot')")
    add("--quiet", action="store_true", help="show no progress")


def _add_traffic_flags(command: ArgumentParser) -> None:
    add = command.add_argument
    add("--behavior", choices=("nash", "wardrop"), help="default nash")
    add("--demand-scale", type=float, metavar="FACTOR")
    add(
        "--capacity-factor",
        type=float,
        metavar="FACTOR",
        help="limit each flow to FACTOR x capacity",
    )
    add("--fleets", type=float, nargs="+", metavar="SHARE", help="each fleet's share of every trip")
    add("--price-of-anarchy", action="store_true", help="also solve for the system optimum")
    add("--skims", action="store_true", help="also write the cost between all zones to --out")
    add("--omx", action="store_true", help="also write skims and trips to --out as OMX")
    add("--elasticity", type=float, help="of trips by their cost; by default they are fixed")


def _add_road_files(command: ArgumentParser) -> None:
    add = command.add_argument
    add("net_file", metavar="NET", help="a TNTP file, a CSV table of links, or a GMNS folder")
    trips = add(
        "trips_file",
        metavar="TRIPS",
        help="TNTP, a list, a square table, or FILE.omx[:MATRIX]; a GMNS folder may have its own",
    )
    trips.required = False  # with nargs="?", it could not follow a flag before Python 3.12
    _add_traffic_flags(command)
    add("--toll-weight", type=float, metavar="WEIGHT", help="time per unit of toll (default 0)")
    add("--distance-weight", type=float, metavar="WEIGHT", help="time per unit of length")
    add("--lane-capacity", type=float, metavar="FLOW", help="for GMNS links without a capacity")
    add("--nodes-file", metavar="FILE", help="coordinates for --plot and GeoJSON")
    add("--link-limits-file", metavar="FILE", help="a table of from, to, limit")
    add(
        "--link-constraints-file",
        metavar="FILE",
        help="a table of constraint, from, to, coefficient, lower, upper",
    )
    add("--charges-file", metavar="FILE", help="a table of from, to, charge")
    add("--classes-file", metavar="FILE", help="a table of class, trips, pce, value_of_time")
    add("--reference-costs-file", metavar="FILE", help="for --elasticity: an earlier skims.csv")
    add("--select-link-file", metavar="FILE", help="a table of from, to: write who uses these")
    add("--drop-stray-trips", action="store_true", help="those without a known zone or a route")
    add("--units", metavar="LENGTH,SPEED", help="of a GMNS network, such as m,kph")
    add("--capacity-per", choices=("lane", "link"), help="what a GMNS capacity counts")
    add("--through-zones", choices=("yes", "no"), help="whether routes may pass GMNS zones")


def _add_market_flags(command: ArgumentParser) -> None:
    add = command.add_argument
    add("case_file", metavar="CASE", help="a .m or .mat file")
    add("--behavior", choices=("cournot", "competitive"), help="default cournot")
    add("--firms", type=int, metavar="K", help="default 5")
    add("--ownership-file", metavar="FILE", help="a table of generator, firm")
    add("--dc-model", choices=("matpower", "pglib"))
    add("--dc-lines", action="store_true", help="apply the case's mpc.dcline")
    add("--reference-price", type=float, metavar="PRICE", help="default 60")
    add("--elasticity", type=float, help="default 0.5")
    add("--elastic", action="store_true", help="competitive firms meet Cournot's demand curves")
    add("--fringe", nargs="+", metavar="FIRM", help="firms that take prices under Cournot")
    add("--compare", action="store_true", help="solve both behaviours on the same demand curves")
    add = command.add_argument_group("hours").add_argument
    add("--load-profile-file", metavar="FILE", help="a table of hour, perhaps bus, factor or MW")
    add("--availability-file", metavar="FILE", help="a table of hour, generator, availability")
    add("--ramp-limits-file", metavar="FILE", help="a table of generator, ramp_limit")
    add("--storage-file", metavar="FILE", help="a table of bus, power, energy, efficiency, firm")
    add("--emissions-file", metavar="FILE", help="a table of generator, emissions per MWh")
    add("--emission-cap", type=float, metavar="AMOUNT", help="for all hours together")


def build_parser() -> ArgumentParser:
    """Flags that are not given stay unset, so that the library's defaults apply."""
    parser = ArgumentParser(
        prog="sparsegnep",
        description="Solve large sparse generalized Nash equilibrium problems.",
        epilog="Exit codes: 0 solved, 1 not solved, 2 bad input, 75 stopped with a checkpoint.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"sparsegnep {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> Any:
        return commands.add_parser(
            name, help=text, description=text, argument_default=SUPPRESS, allow_abbrev=False
        )

    demo = command("demo", "solve a generated road network")
    demo.add_argument("--side", type=int, help="junctions along each side (default 18)")
    demo.add_argument("--zones", type=int, help="default 48")
    demo.add_argument("--seed", type=int)
    _add_traffic_flags(demo)

    routing = command("routing", "solve a routing game from TNTP, CSV or GMNS files")
    _add_road_files(routing)

    charges = command("charges", "search for the charges on links that make the total cost least")
    _add_road_files(charges)
    charges.add_argument(
        "--links-file",
        metavar="FILE",
        help="those that may be charged (default all): a table of from, to, lower, upper",
    )
    charges.add_argument("--max-charge", type=float, metavar="COST", help="on any link")
    charges.add_argument("--max-solves", type=int, metavar="N", help="default 200")
    _add_solver_flags(charges, resumable=False)

    market = command("market", "solve a power market on a MATPOWER case")
    _add_market_flags(market)

    solve = command("solve", "solve a saved game, or run model.py:function and solve its game")
    solve.add_argument("file", metavar="FILE")
    for solving in (demo, routing, market, solve):
        _add_solver_flags(solving)

    sweep = command("sweep", "run the cases of a TOML file that are not done yet")
    sweep.add_argument("spec", metavar="SPEC")
    sweep.add_argument("--out", metavar="DIR", required=True)
    sweep.add_argument("--engine", choices=("local", "mpi"), help="default: mpi under mpiexec")
    sweep.add_argument("--workers", type=int, metavar="N", help="local processes")
    sweep.add_argument("--threads", type=int, metavar="N", help="per case (default 1)")
    sweep.add_argument("--retry-failed", action="store_true", help="run failed cases again")
    sweep.add_argument("--quiet", action="store_true", help="show no progress")
    return parser
