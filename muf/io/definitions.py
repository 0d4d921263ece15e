"""Standards that are defined by data, and certificates: S-parameters with their uncertainty."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from ..engine.arrays import digest
from ..engine.errors import InputError, located
from ..engine.inputs import from_covariance, normal
from ..rf import readings
from ..rf.sparameters import SParameters
from . import saved, touchstone
from .delimited import read_table
from .text import read_bytes, read_text

ORIGIN = "standard definitions"
_COLUMNS = ("freq_hz", "gamma_re", "gamma_im", "var_re", "cov", "var_im")
_METAS_COLUMNS = {"freq": 0, "s[1,1]re": 1, "s[1,1]im": 2, "cv[1,1]": 3, "cv[2,1]": 4, "cv[1,2]": 4, "cv[2,2]": 5}


def read_definition(
    path: str | PathLike[str], u: float = 0.0, *, name: str | None = None, id: str | None = None
) -> SParameters:
    """Read a standard's definition or a certificate: Touchstone, a saved result, or a table with covariances.

    u: a further standard uncertainty of each part of each S-parameter, common to all frequencies.
    The uncertainties are identified by the file's numbers; or `u` by `id`, as standards may share a nominal file.
    """
    path = Path(path)
    name = name or path.stem
    if path.suffix.lower() == ".nc":
        read_bytes(path)  # for the record of inputs
        found = saved.load(path)
        if not isinstance(found, SParameters):
            raise InputError(f"{path} holds {type(found).__name__}; expected S-parameters")
    elif path.suffix.lower() in (".csv", ".txt", ".tsv"):
        found = _with_covariance(path, name)
    else:
        found = touchstone.read_touchstone(path)
    if not u:
        return found
    zero = xr.zeros_like(found.s.nominal.isel(freq_hz=0, drop=True))
    error = normal(f"{name} definition", zero, u, origin=ORIGIN, id=id or f"definition:{readings.content(found)}")
    return replace(found, s=found.s + error)


def _with_covariance(path: Path, name: str) -> SParameters:
    """A reflection with the 2 x 2 covariance of its parts. Such a table says nothing of other frequencies."""
    text = read_text(path)
    header = next((line for line in text.split("\n")[:50] if "cv[1" in line.lower()), None)
    if header:  # as METAS VNA Tools names them, with commas inside the names
        squeezed = header.lower().replace(" ", "")
        for old, place in _METAS_COLUMNS.items():
            squeezed = squeezed.replace(old, "cov_again" if old == "cv[1,2]" else _COLUMNS[place], 1)
        text = text.replace(header, squeezed, 1)
    table = read_table(path, _COLUMNS, text=text)
    freq_hz, order = table.by_frequency()
    gamma = table.complex_numbers("gamma")[order]
    var_re, cov, var_im = (table.numbers(column)[order] for column in _COLUMNS[3:])
    matrices = np.moveaxis(np.array([[var_re, cov], [cov, var_im]]), -1, 0)
    with located(str(path)):
        identity = f"definition:{digest(np.rint(freq_hz), gamma, matrices)}"
        value = from_covariance(f"{name} definition", gamma, matrices, origin=ORIGIN, id=identity)
    return SParameters.from_arrays(freq_hz, value, source=str(path))
