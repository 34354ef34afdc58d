"""A sweep folder: one file per finished case, and the table gathered from them."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sparsegnep.batch.provenance import strict_json
from sparsegnep.batch.spec import PlannedCase
from sparsegnep.storage.atomic import write_text
from sparsegnep.storage.spreadsheets import format_table
from sparsegnep.storage.text import FileError

RECORD_VERSION = 1
FAILED = ("error", "crashed")


def record_path(out: Path, case: PlannedCase) -> Path:
    """Where a case's record lives."""
    return out / "cases" / f"{case.key}.json"


def write_record(path: Path, summary: Mapping[str, Any], **details: Any) -> None:
    """`summary` goes into the table; `details`, such as times, do not."""
    write_text(path, strict_json({"format_version": RECORD_VERSION, "summary": summary, **details}))


def read_summary(path: Path) -> dict[str, Any] | None:
    """A record's summary; None if it is missing or damaged, so that the case runs again."""
    try:
        record = json.loads(path.read_bytes())
        newer, summary = record["format_version"] > RECORD_VERSION, dict(record["summary"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    if newer:
        raise FileError(
            path, None, f"format version {record['format_version']} needs a newer sparsegnep"
        )
    return summary if "status" in summary else None


def gather(out: Path, cases: Sequence[PlannedCase]) -> list[dict[str, Any]]:
    """Write results.csv and return its rows; a case without a record is "missing"."""
    written = None
    while True:  # another array task may finish a case while this one writes
        rows = []
        for number, case in enumerate(cases):
            summary = read_summary(record_path(out, case)) or {"status": "missing"}
            given = {
                f"given.{key}" if key in (*summary, "case") else key: value
                for key, value in case.written.items()
            }
            rows.append({"case": number} | given | summary)
        if rows == written:
            return rows
        names = sorted(
            dict.fromkeys(key for row in rows for key in row), key=lambda key: key == "message"
        )
        write_text(
            out / "results.csv",
            format_table({name: [row.get(name) for row in rows] for name in names}),
        )
        written = rows
