"""Taking error terms and definitions at the frequencies of a measurement. Nothing is interpolated."""

import numpy as np
import xarray as xr

from ..engine import Quantity, Real
from ..rf import grids
from ..rf.waves import Waves

CALIBRATION = "the calibration"


def at_frequencies(value: Quantity, freq_hz: Real | xr.DataArray, wanted_by: str, grid_name: str) -> Quantity:
    """`value` at exactly these frequencies.

    A plain array becomes the new grid, and a DataArray gives the result its own dimensions. If a frequency is missing,
    the error names the measurement that needs it (`wanted_by`) and the data that lack it (`grid_name`).
    """
    positions = grids.locate(np.asarray(freq_hz), value.coords["freq_hz"].values, wanted_by, grid_name)
    if isinstance(freq_hz, xr.DataArray):
        return value.drop_vars("freq_hz").isel(freq_hz=xr.DataArray(positions, dims=freq_hz.dims))
    return value.isel(freq_hz=positions).assign_coords(freq_hz=freq_hz)


def frequencies_used(grid: Real, freq_hz: Real, wanted_by: str) -> Real:
    """The points of a calibration's grid that a measurement at `freq_hz` needs, once each and in rising order."""
    return grid[np.unique(grids.locate(freq_hz, grid, wanted_by, CALIBRATION))]


def wave_frequencies(waves: Waves) -> xr.DataArray:
    """The frequency of each wave, as (state, harmonic), or as (harmonic) if all states share one fundamental."""
    freq_hz = xr.DataArray(np.outer(waves.freq_hz, waves.harmonics), dims=("state", "harmonic"))
    return freq_hz.isel(state=0) if len(np.unique(waves.freq_hz)) == 1 else freq_hz
