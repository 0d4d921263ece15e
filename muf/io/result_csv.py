"""A result's tidy tables, as CSV."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..engine.result import BUDGET_PREFIX, COLUMNS, DETAILS
from .delimited import as_cell


def write_values(table: pd.DataFrame, path: Path) -> None:
    """`table` is from `Result.table(details=True)`."""
    write_table(table[[*_coordinates(table), *COLUMNS]], path)


def write_budget(table: pd.DataFrame, path: Path) -> None:
    origins = [column for column in table.columns if column.startswith(BUDGET_PREFIX)]
    write_table(table[[*_coordinates(table), "quantity", "part", "u_linear", *DETAILS, *origins]], path)


def _coordinates(table: pd.DataFrame) -> list[str]:
    return list(table.columns[: list(table.columns).index("quantity")])


def _cells(column: "pd.Series[Any]") -> list[str]:
    values = column.to_numpy()
    if values.dtype.kind == "f":
        return ["" if value != value else f"{value:.15g}" for value in (values + 0.0).tolist()]
    if values.dtype.kind in "iub":
        return [str(value) for value in values.tolist()]
    found, places = np.unique(values.astype(str), return_inverse=True)
    return np.array([as_cell(text) for text in found.tolist()], object)[places].tolist()


def write_table(table: pd.DataFrame, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(as_cell(str(name)) for name in table.columns)
        writer.writerows(zip(*(_cells(table[name]) for name in table.columns), strict=True))
