"""The known answers, run on this installation, as a record for a quality system."""

import platform
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
from datetime import UTC, datetime
from importlib import metadata
from typing import NamedTuple

from ..._version import __version__
from ...engine import MufWarning, Settings, collecting, settings
from .known_answers import CASES, Check

_LIBRARIES = ("numpy", "scipy", "xarray", "pandas", "dask", "h5netcdf")
Case = Callable[[], Iterator[Check]]


class Record(NamedTuple):
    text: str
    passed: bool


def run_case(case: Case) -> list[Check]:
    """Run a case with the default settings; only the caller's scheduler and scratch folder are kept.

    A warning from muf counts as a failure.
    """
    defaults = {
        setting.name: setting.default for setting in fields(Settings) if setting.name not in ("scheduler", "scratch")
    }
    with settings(**defaults | {"samples": 0, "seed": 1}), collecting([]) as warned:
        checks = list(case())
    if warned:
        raise MufWarning(warned[0])
    return checks


def _row(name: str, expected: str, computed: str, tolerance: str, verdict: str) -> str:
    return f"  {name:<58} {expected:>13} {computed:>15} {tolerance:>10}  {verdict}"


def self_test(cases: Mapping[str, Case] = CASES) -> Record:
    """Run every case. One that stops with an error counts as one failed check, and the others still run."""
    lines = [
        f"Self-test of muf {__version__}",
        f"Date:      {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC",
        f"Platform:  {platform.platform()}",
        f"Python:    {platform.python_implementation()} {platform.python_version()}",
        f"Libraries: {', '.join(f'{name} {metadata.version(name)}' for name in _LIBRARIES)}",
        "",
        _row("", "expected", "found", "tolerance", "result"),
    ]
    verdicts = []
    for title, case in cases.items():
        lines.append(title)
        try:
            checks = run_case(case)
        except Exception as error:
            lines.append(f"  stopped by {type(error).__name__}: {error}  FAIL")
            verdicts.append(False)
            continue
        for check in checks:
            numbers = f"{check.expected:.9g}", f"{check.computed:.9g}", f"{check.tolerance:.3g}"
            lines.append(_row(check.name, *numbers, "pass" if check.passed else "FAIL"))
            verdicts.append(check.passed)
    passed = bool(verdicts) and all(verdicts)
    lines += ["", f"{'PASSED' if passed else 'FAILED'}: {sum(verdicts)} of {len(verdicts)} checks passed"]
    return Record("\n".join(lines) + "\n", passed)
