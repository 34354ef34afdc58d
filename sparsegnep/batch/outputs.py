"""The output folder of one run."""

import json
import logging
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from io import BytesIO
from pathlib import Path
from typing import Any

from sparsegnep.analysis import plot_convergence
from sparsegnep.batch.cases.case import Case
from sparsegnep.batch.provenance import strict_json
from sparsegnep.solver.result import Result
from sparsegnep.storage.atomic import replacing
from sparsegnep.storage.spreadsheets import format_table

log = logging.getLogger(__name__)
SUMMARY_VERSION = 1
UNSOLVED = "unsolved"
OPTIONAL = (  # files that only some runs write
    *("skims.csv", "skims.omx", "trips_made.csv", "trips_made.omx", "select_link.csv"),
    *("links.geojson", "dc_lines.csv", "storage.csv"),
    *("comparison.csv", "comparison_buses.csv", "comparison_firms.csv"),
)


def _holds_solved_run(folder: Path) -> bool:
    with suppress(OSError, ValueError, AttributeError):
        return bool(json.loads((folder / "summary.json").read_bytes()).get("status") == "solved")
    return False


def render(case: Case, result: Result, plot: bool) -> dict[str, bytes]:
    """Tables and pictures by file name."""
    if not result.history:
        return {}
    tables = case.tables(result)
    files = {f"{name}.csv": format_table(table).encode() for name, table in tables.items()}
    files |= case.exports(result, tables)
    if plot:
        for name, figure in (
            case.pictures(result) | {"convergence": plot_convergence(result)}
        ).items():
            picture = BytesIO()
            figure.savefig(picture, format="png", dpi=120)
            files[f"{name}.png"] = picture.getvalue()
    return files


def write_outputs(out: Path, summary: Mapping[str, Any], files: Mapping[str, bytes]) -> Path:
    """Write all files or none, and return their folder. A failure never replaces a solution."""
    solved = summary["status"] == "solved"
    folder = out / UNSOLVED if not solved and _holds_solved_run(out) else out
    folder.mkdir(exist_ok=True)
    text = strict_json({"format_version": SUMMARY_VERSION, **summary})
    with ExitStack() as stack:  # renames in reverse, so the summary appears last
        for name, content in {"summary.json": text.encode(), **files}.items():
            file = stack.enter_context(replacing(folder / name))
            file.write(content)
            file.flush()
    if left := [name for name in OPTIONAL if name not in files and (folder / name).exists()]:
        log.warning("%s: %s is from an earlier run, not from this one", folder, " and ".join(left))
    return folder
