"""The small tables of a study: power readings, a comb's reference and loads."""

from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from ...calibration.kit import Comb
from ...engine import InputError, Quantity, digest, normal, warn
from ..files.limits import HARMONICS
from ..parsing.delimited import read_table


def read_power_readings(path: str | PathLike[str]) -> xr.DataArray:
    """A meter's readings in dBm along `freq_hz`, from the columns freq_hz and power_dbm."""
    table = read_table(Path(path), ("freq_hz", "power_dbm"))
    freq_hz, order = table.by_frequency()
    return xr.DataArray(table.numbers("power_dbm")[order], {"freq_hz": freq_hz}, "freq_hz")


def read_comb(path: str | PathLike[str]) -> Comb:
    """A comb generator, from the columns freq_hz, phase_deg, u_deg, gamma_re and gamma_im.

    The phases' errors are independent between frequencies, and are identified by the table's content.
    """
    table = read_table(Path(path), ("freq_hz", "phase_deg", "u_deg", "gamma_re", "gamma_im"))
    freq_hz, order = table.by_frequency()
    phase, u, gamma = table.numbers("phase_deg"), table.numbers("u_deg"), table.complex_numbers("gamma")
    if (u < 0).any():
        raise table.error(int(u.argmin()), f"u_deg is {u.min():g}; expected zero or more")
    if abs(gamma).max() > 1:
        warn(
            f"{path}, line {table.lines[abs(gamma).argmax()]}: the comb's reflection has gain; is it in dB or degrees?"
        )
    identity = digest(np.rint(freq_hz), phase[order], u[order], gamma[order])
    phases, gammas = (xr.DataArray(one[order], {"freq_hz": freq_hz}, "freq_hz") for one in (phase, gamma))
    uncertain = normal("comb phase", phases, u[order], origin="phase calibration", id=f"comb:{identity}")
    return Comb(uncertain, Quantity(gammas), str(path))


def read_loads(path: str | PathLike[str]) -> dict[str, list[complex]]:
    """Each load's reflection at harmonic 1, 2, ..., from the columns load, harmonic, gamma_re and gamma_im."""
    table = read_table(Path(path), ("load", "harmonic", "gamma_re", "gamma_im"))
    found: dict[str, dict[int, complex]] = {}
    harmonics = table.counts("harmonic", HARMONICS)
    rows = zip(table.columns["load"], harmonics.tolist(), table.complex_numbers("gamma"), strict=True)
    for row, (name, harmonic, gamma) in enumerate(rows):
        if not name:
            raise table.error(row, "the load has no name")
        if harmonic in found.setdefault(name, {}):
            raise table.error(row, f"load '{name}' has harmonic {harmonic} twice")
        found[name][harmonic] = complex(gamma)
    for name, values in found.items():
        if max(values) != len(values):
            missing = min(set(range(1, len(values) + 1)) - set(values))
            raise InputError(f"{path}: load '{name}' has no row for harmonic {missing}")
    return {name: [values[harmonic] for harmonic in sorted(values)] for name, values in found.items()}
