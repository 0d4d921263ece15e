"""The small tables of a study: power readings, a comb's reference and loads."""

from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from ...calibration.kit import Comb
from ...engine import InputError, Quantity, digest, normal, warn
from ...rf import units
from ...rf.across_frequency import check_correlation, with_correlation
from ..files.limits import HARMONICS
from ..parsing.delimited import read_table

_LEAST_COMB_U_DEG = 0.06  # the best certificates give a few tenths of a degree, and 3 degrees are 0.05 radians


def read_power_readings(path: str | PathLike[str]) -> xr.DataArray:
    """Read what a power meter showed during a power calibration.

    Parameters
    ----------
    path : str or path
        A table with the columns freq_hz and power_dbm.

    Returns
    -------
    xarray.DataArray
        The readings in dBm, along a rising `freq_hz`.

    Examples
    --------
    This reads a file that ``muf example amplifier amplifier`` writes.

    >>> readings = muf.read_power_readings("amplifier/power_readings.csv")
    >>> print(readings.sel(freq_hz=25e9).item())
    -0.35
    """
    table = read_table(Path(path), columns := ("freq_hz", "power_dbm"))
    table.warn_of_unused(columns)
    freq_hz, order = table.by_frequency()
    return xr.DataArray(table.numbers("power_dbm")[order], {"freq_hz": freq_hz}, "freq_hz")


def read_comb(path: str | PathLike[str], *, correlation: float | None = None) -> Comb:
    """Read the calibration of a comb generator.

    The phases' errors are identified by the table's content.

    Parameters
    ----------
    path : str or path
        A table with the columns freq_hz, phase_deg, u_deg (the phase's standard uncertainty), and gamma_re and
        gamma_im (the comb's reflection).
    correlation : float, optional
        That between the errors of any two phases, from 0 to 1. By default they are independent.

    Returns
    -------
    Comb
        The reference for a phase calibration.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "comb.csv")
    ...     _ = path.write_text("freq_hz,phase_deg,u_deg,gamma_re,gamma_im\\n1e9,10,0.5,0,0\\n2e9,25,0.8,0,0\\n")
    ...     comb = muf.read_comb(path)
    >>> print(comb.phase_deg.nominal.values, comb.phase_deg.u().values.round(2))
    [10. 25.] [0.5 0.8]
    """
    table = read_table(Path(path), columns := ("freq_hz", "phase_deg", "u_deg", "gamma_re", "gamma_im"))
    table.warn_of_unused(columns)
    freq_hz, order = table.by_frequency()
    phase, u, gamma = table.numbers("phase_deg"), table.numbers("u_deg"), table.complex_numbers("gamma")
    if (u < 0).any():
        raise table.error(int(u.argmin()), f"u_deg is {u.min():g}; expected zero or more")
    if 1 < abs(gamma).max() <= units.REFLECTION.most:  # reading the column has warned of more
        warn(
            f"{path}, line {table.lines[abs(gamma).argmax()]}: the comb's reflection has gain; is it in dB or degrees?"
        )
    if 0 < u.max() < _LEAST_COMB_U_DEG and 0 < abs(phase).max() <= 2 * np.pi:
        warn(f"{path}: no phase is beyond 2 pi, and no u_deg above {u.max():.2g}: are they in radians, not degrees?")
    identity = digest(np.rint(freq_hz), phase[order], u[order], gamma[order])
    phases, gammas = (xr.DataArray(column[order], {"freq_hz": freq_hz}, "freq_hz") for column in (phase, gamma))
    uncertain = normal("comb phase", phases, u[order], origin="phase calibration", id=f"comb:{identity}")
    if correlation is not None and check_correlation(correlation):
        uncertain = with_correlation(uncertain, correlation)
    return Comb(uncertain, Quantity(gammas), str(path))


def read_loads(path: str | PathLike[str]) -> dict[str, list[complex]]:
    """Read named loads, each with a reflection at every harmonic.

    Parameters
    ----------
    path : str or path
        A table with the columns load, harmonic, gamma_re and gamma_im.

    Returns
    -------
    dict of str to list of complex
        Each load's reflection at harmonic 1, 2, ..., in the order of the table.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "loads.csv")
    ...     _ = path.write_text("load,harmonic,gamma_re,gamma_im\\ntuned,1,0.3,0.2\\ntuned,2,-1,0\\n")
    ...     loads = muf.read_loads(path)
    >>> loads
    {'tuned': [(0.3+0.2j), (-1+0j)]}
    """
    table = read_table(Path(path), columns := ("load", "harmonic", "gamma_re", "gamma_im"))
    table.warn_of_unused(columns)
    loads: dict[str, dict[int, complex]] = {}
    harmonics = table.counts("harmonic", HARMONICS)
    rows = zip(table.columns["load"], harmonics.tolist(), table.complex_numbers("gamma"), strict=True)
    for row, (name, harmonic, gamma) in enumerate(rows):
        if not name:
            raise table.error(row, "the load has no name")
        if harmonic in loads.setdefault(name, {}):
            raise table.error(row, f"load '{name}' has harmonic {harmonic} twice")
        loads[name][harmonic] = complex(gamma)
    for name, values in loads.items():
        if max(values) != len(values):
            missing = min(set(range(1, len(values) + 1)) - set(values))
            raise InputError(f"{path}: load '{name}' has no row for harmonic {missing}")
    return {name: [values[harmonic] for harmonic in sorted(values)] for name, values in loads.items()}
