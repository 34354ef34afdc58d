"""The commands that solve one game."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from sparsegnep.batch.cases import KINDS
from sparsegnep.batch.cases.case import Case, input_files, solver_arguments
from sparsegnep.batch.cases.routing import OUTPUT_KEYS
from sparsegnep.batch.outputs import render, write_outputs
from sparsegnep.batch.provenance import input_hash, peak_memory, versions
from sparsegnep.certify.status import Status
from sparsegnep.cli.exit_codes import NOT_SOLVED, RESUMABLE, SOLVED
from sparsegnep.cli.progress import progress_display
from sparsegnep.games.game import shown_sizes
from sparsegnep.ranks.across import ALONE, Across
from sparsegnep.ranks.across_ranks import AcrossRanks
from sparsegnep.ranks.launch import started_by_mpi
from sparsegnep.ranks.team import as_communicator, team_of
from sparsegnep.ranks.world import world
from sparsegnep.runtime.checkpoint import CheckpointFile
from sparsegnep.runtime.environment import default_threads
from sparsegnep.runtime.signals import StopSignals
from sparsegnep.runtime.terminal import paced, say
from sparsegnep.saving import save
from sparsegnep.solver.history import Step
from sparsegnep.solver.result import Result
from sparsegnep.storage.atomic import require_writable
from sparsegnep.storage.extras import import_extra


def _reporter(
    show: Callable[[str, float], None], tol: float, signals: StopSignals
) -> Callable[[Step], bool]:
    first: list[float] = []

    def report(step: Step) -> bool:
        record = step.record
        first.append(first[0] if first else record.residual)
        share = (
            math.log(record.residual / first[0]) / math.log(min(tol, 0.5))
            if record.residual
            else 1.0
        )
        text = f"iteration {step.iteration:3d}  |H| {record.residual:.2e}  step {step.length:.2f}"
        show(f"{text}  {record.note}".rstrip(), min(max(share, 0.0), 0.99))
        return bool(signals.received)  # one that came just before the solve began to listen

    return report


def _check_outputs(flags: dict[str, Any]) -> None:
    for key in OUTPUT_KEYS:
        if flags.get(key) and "out" not in flags:
            raise ValueError(f"--{key.replace('_', '-')} needs --out DIR for the table")
    if flags.get("plot"):
        if "out" not in flags:
            raise ValueError("--plot needs --out DIR for the pictures")
        import_extra("matplotlib.figure", "plot")
    if "out" in flags:
        require_writable(Path(flags["out"]) / "summary.json")
    if "checkpoint" in flags:
        require_writable(flags["checkpoint"])


def _print_summary(summary: dict[str, Any], message: str, seconds: float) -> None:
    say(f"{summary['status']}: {message}")
    for name, value in (summary | {"seconds": round(seconds, 1)}).items():
        if name != "status":
            text = (
                f"{value:.1e}"
                if name == "relative_gap"
                else f"{value:,.10g}"
                if isinstance(value, float | int) and not isinstance(value, bool)
                else value
            )
            say(f"  {name.replace('_', ' '):20}{text}")


def run(flags: dict[str, Any], signals: StopSignals, started: float) -> int:
    """Under an MPI launcher, the ranks solve one game together if it can be split."""
    splits = KINDS[flags["command"]].can_be_split and started_by_mpi()
    if (comm := as_communicator(world()) if splits else None) is None:
        return _run(flags, signals, started, ALONE, None, default_threads())
    if comm.rank:
        logging.getLogger("sparsegnep").setLevel(logging.ERROR)
    with team_of(comm) as team:
        across, threads = AcrossRanks(team), default_threads(team.neighbours)
        return team.outcome(lambda: _run(flags, signals, started, across, comm, threads), int)


def _run(
    flags: dict[str, Any],
    signals: StopSignals,
    started: float,
    across: Across,
    comm: Any,
    threads: int,
) -> int:
    """Read, solve, report. Only the first rank prints and writes."""
    kind, speaks = KINDS[flags["command"]], not across.rank
    values = {key: value for key, value in flags.items() if key in (*kind.required, *kind.optional)}
    tuning = {
        f"options.{key}": flags[key] for key in ("threads", "checkpoint_interval") if key in flags
    }
    arguments = solver_arguments(flags | tuning)
    limit = arguments.pop("time_limit", None)
    if kind.is_about_its_picture and "out" in flags and find_spec("matplotlib"):
        flags = flags | {"plot": True}
    if speaks:
        _check_outputs(flags)

    def remaining() -> float | None:
        return None if limit is None else max(limit - (time.perf_counter() - started), 0.0)

    checkpoint = CheckpointFile(flags["checkpoint"]) if "checkpoint" in flags else None
    case: Case | None = None
    result: Result | None = None
    hashes: dict[str, str | None] = {}
    try:
        with progress_display(flags.get("quiet", False) or not speaks) as show:
            with across.together(), signals.armed(), signals.deadline(remaining()):
                show("reading the game", 0.0)
                given = values | {"comm": comm} if comm else values
                case = kind.read(given, paced(lambda stage: show(stage, 0.0)))
                hashes = {path: input_hash(path, key) for key, path in input_files(values).items()}
            sizes = shown_sizes(case.game)
            show(
                f"{across.added(sizes.sum()):,} variables, {across.added(len(sizes)):,} players",
                0.0,
            )
            report = _reporter(show, arguments.get("tol", 1e-8), signals)
            with nullcontext() if comm else signals.armed():  # ranks may stop only together
                result = case.solve(
                    time_limit=remaining(),
                    checkpoint=checkpoint,
                    callback=report,
                    **arguments,
                )
    except KeyboardInterrupt as interrupt:
        cause = str(interrupt)
    details: dict[str, Any] = {}
    if case is None or result is None:
        status = Status.TIME_LIMIT if across.anywhere(signals.timed_out) else Status.INTERRUPTED
        summary, message = (
            {"status": str(status), "iterations": 0},
            f"Stopped by {cause} before the solve.",
        )
    else:
        with np.errstate(all="ignore"):
            summary, message, status = case.summary(result), result.message, result.status
        details = {"residuals": asdict(result.residuals), "conflict": result.conflict}
        details |= {"linear_solver": result.linear_solver, "seconds_by_phase": result.seconds}
    if speaks:
        _print_summary(summary, message, time.perf_counter() - started)
    early = status in (Status.INTERRUPTED, Status.TIME_LIMIT)
    if "out" in flags:
        plot = flags.get("plot", False) and speaks
        files = render(case, result, plot) if case and result and not early else {}
        peaks = across.gathered(peak_memory())
    if "out" in flags and speaks:
        details |= {"options": flags | arguments | {"options": asdict(arguments["options"])}}
        details |= {
            "threads": flags.get("threads", threads),
            "ranks": len(peaks),
            "input_sha256": hashes,
            "versions": versions(),
        }
        details |= {
            "seconds": time.perf_counter() - started,
            "peak_memory_bytes": max(filter(None, peaks), default=None),
        }
        folder = write_outputs(Path(flags["out"]), summary | {"message": message} | details, files)
        if result and flags["command"] == "solve" and not early:
            save(folder / "result.npz", result)
        say(f"written to {folder}")
    if early and checkpoint and not checkpoint.failure:
        return RESUMABLE
    return SOLVED if status == Status.SOLVED else NOT_SOLVED
