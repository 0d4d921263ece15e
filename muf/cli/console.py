"""What `muf run` shows in a terminal: a progress bar, the warnings and a short summary."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from ..circuit.diagnostics import in_words
from ..circuit.load_pull.result import LoadPull
from ..circuit.specifications import Conformity
from ..engine import collecting, display, printable
from ..report.contents import Run
from ..rf.verification import Verification
from ..study import outputs

# The first of each set that a result has is shown.
_HEADLINES = (
    [
        ("all", "probability"),
        ("best_pout_dbm", "value"),
        ("pout_dbm", "value"),
        ("ereff", "re"),
        ("S21", "db"),
        ("S11", "db"),
        ("XF21", "db"),
        ("K21_m0n0", "db"),
        ("N21_m0n0", "db"),
        ("B21", "db"),
        ("B11", "db"),
    ],
    [("gain_db", "value")],
    [("pae_pct", "value")],
)


@contextmanager
def progress_bar() -> Iterator[outputs.Progress]:
    console = Console(stderr=True)
    if not console.is_terminal:  # older versions of Rich print an empty line even for a disabled bar
        yield lambda *_: None
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("starting", total=None)

        def update(what: str, done: int, total: int) -> None:
            bar.tasks[0].total, bar.tasks[0].finished_time = total or None, None  # `update` cannot unset a total
            bar.update(task, description=what, completed=done)

        yield update


def _where(row: "pd.Series[float]", units: Mapping[str, str]) -> str:
    keys = list(row.index[: list(row.index).index("quantity")])
    shown = ["state"] if "state" in keys else [key for key in keys if pd.notna(row[key]) and str(row[key])]
    with_unit = [key for key in shown if key in ("freq_hz", "drive_dbm", *units) and not isinstance(row[key], str)]
    words = (
        in_words(key, row[key], units) if key in with_unit else f"{key} {display.label(row[key])}" for key in shown
    )
    return ", ".join(words).replace("\N{MINUS SIGN}", "-")  # as the other columns have it


def tell(kind: str, messages: Iterable[str]) -> None:
    for message in messages:
        print(f"{kind}: {printable(message)}", file=sys.stderr)


@contextmanager
def warnings_told(key: str) -> Iterator[None]:
    found: list[str] = []
    try:
        with collecting(found, key):
            yield
    finally:
        tell("warning", (one.removeprefix(f"{key}: ") for one in found))


def show(run: Run) -> None:
    tell("warning", run.warnings)
    samples, coverage = run.settings["samples"], float(run.settings["coverage"])
    table = Table("result", "quantity", "at", "value", "u", f"{coverage * 100:g}% interval", box=box.SIMPLE_HEAD)
    for name, frame in run.tables.items():
        if isinstance(result := run[name], Verification):
            verdict = f"{int(result.passed.sum())} of {result.passed.size} pass"
            table.add_row(*map(Text, (name, "verification", "", verdict)))
            continue
        first = [(frame["quantity"].iloc[0], frame["part"].iloc[0])]
        others = () if isinstance(result, Conformity | LoadPull) else _HEADLINES[1:]
        for choices in ([*_HEADLINES[0], *first], *others):
            matches = (frame[(frame["quantity"] == one) & (frame["part"] == part)] for one, part in choices)
            rows = next((rows for rows in matches if np.isfinite(rows["nominal"]).any()), None)
            if rows is None:
                continue
            rows = rows[np.isfinite(rows["nominal"])]
            row = rows.iloc[len(rows) // 2]
            u = row["u_mc"] if samples and np.isfinite(row["u_mc"]) else row["u_linear"]
            what = row["quantity"] + {"value": "", "db": " (dB)"}.get(row["part"], f" ({row['part']})")
            value, spread, low, high = (_to_place_of(u, one) for one in (row["nominal"], u, row["low"], row["high"]))
            where = _where(row, getattr(result, "units", {}))
            figures = (value, spread, f"{low} to {high}") if np.isfinite(u) else (value,)
            table.add_row(*map(Text, (name, printable(what), printable(where), *figures)))
    console = Console(highlight=False, width=None if sys.stdout.isatty() else 140)
    console.print(Text(printable(run.title), "bold"), table)
    method = (
        f"{samples} Monte Carlo samples, seed {run.settings['seed']}" if samples else "first order, with no samples"
    )
    console.print(f"The middle point of each result; uncertainties from {method}.")


def _to_place_of(u: float, value: float) -> str:
    """Ending at the second digit of u."""
    decimals = max(1 - int(np.floor(np.log10(u))), 0) if 0 < u < np.inf else 4
    if decimals <= 9 or not 0 < abs(value) < np.inf:
        return f"{value:.{min(decimals, 9)}f}"
    return f"{value:.{np.clip(decimals + int(np.floor(np.log10(abs(value)))), 0, 12)}e}"
