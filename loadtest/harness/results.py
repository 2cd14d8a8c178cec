"""Saved results: one file for each mode, with one entry for each case."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from . import machine
from .errors import LoadTestError, expect
from .options import Options
from .table import Table
from .tools import LOADTEST, Tools, versions

FORMAT_VERSION = 1


def path_for(mode: str) -> Path:
    return LOADTEST / "results" / f"{mode}.json"


def read(path: Path) -> dict[str, Any]:
    """The cases saved at `path`, by name."""
    if not path.exists():
        return {}
    try:
        saved = json.loads(path.read_text())
        version, cases = saved["version"], dict(saved["cases"])
    except (ValueError, KeyError, TypeError):
        raise LoadTestError(f"{path} does not hold results; remove it and run again") from None
    expect(
        version == FORMAT_VERSION,
        f"{path} has format version {version}, and this program reads {FORMAT_VERSION}",
    )
    return cases


def save(path: Path, case: str, table: Table, options: Options, tools: Tools) -> None:
    """Keeps the file's other cases, which is why each records its own circumstances."""
    cases = read(path)
    cases[case] = {
        "title": table.title,
        "date": datetime.now(UTC).date().isoformat(),
        "machine": machine.describe(),
        "versions": versions(tools),
        "rounds": options.rounds,
        "seconds": options.seconds,
        "rows": {
            name: {key: round(figure, 4) for key, figure in row.items()}
            for name, row in table.rows.items()
        },
        "failures": table.failures,
    }
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps({"version": FORMAT_VERSION, "cases": cases}, indent=2) + "\n")
