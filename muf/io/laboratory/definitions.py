"""Standards that are defined by data, and certificates: S-parameters with their uncertainty."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from ...engine import InputError, normal
from ...rf import readings
from ...rf.readings import WaveSweep
from ...rf.sparameters import SParameters
from ..formats import read_any
from ..parsing.options import Options
from ..waves.wnp import ratios_of
from .measured import as_reading

ORIGIN = "standard definitions"


def read_definition(
    path: str | PathLike[str], u: float = 0.0, *, name: str | None = None, id: str | None = None, **options: Any
) -> SParameters:
    """Read a standard's definition or a certificate: S-parameters in any format, with the uncertainty that it holds.

    u: a further standard uncertainty of each part of each S-parameter, common to all frequencies.
    The uncertainties are identified by the file's numbers; or `u` by `id`, as standards may share a nominal file.
    `options` are those of `load`.
    """
    path = Path(path)
    name = name or path.stem
    found = as_reading(read_any(path, Options.from_keywords(options), f"{name} definition", ORIGIN), path)
    found = ratios_of(found) if isinstance(found, WaveSweep) else found
    if not isinstance(found, SParameters):
        raise InputError(f"{path} holds {type(found).__name__}; expected S-parameters")
    if not u:
        return found
    zero = xr.zeros_like(found.s.nominal.isel(freq_hz=0, drop=True))
    error = normal(
        f"{name} definition", zero, u, origin=ORIGIN, id=id or f"definition:{readings.content_digest(found)}"
    )
    return replace(found, s=found.s + error)
