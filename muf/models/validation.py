"""How well a model predicts states that it was not fitted to. It works for anything that meets the protocol."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..engine import (
    FIT_ORIGIN,
    Array,
    Complex,
    InputError,
    Quantity,
    Real,
    as_pairs,
    coverage_factor,
    coverage_or_default,
    stored_as,
    warn,
)
from ..rf import grids
from ..rf.waves import Waves, phase_turns
from . import protocol
from .wave_data import select, suffixes

ROUNDING = 1e-11  # of an output's size: an error below this is no miss, however narrow the interval


@stored_as("validation")
@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Each figure is by output: "B21", "B22", "i2_dc" and so on.

    nmse_db: the sum of squared errors over the sum of squared readings, in dB.
    inside: the share of real and imaginary parts that lie in their prediction intervals of probability `coverage`.
    method: in words, which states of the data `source` were predicted. `held_out` is False if the fit had seen them.
    load, drive, error: for each state, A21/B21, |A11|, and the error of B21 over |B21|. A one-port has B11 instead.
    """

    nmse_db: dict[str, float]
    inside: dict[str, float]
    coverage: float
    method: str
    load: xr.DataArray
    drive: xr.DataArray
    error: xr.DataArray
    held_out: bool = True
    source: str = ""

    @property
    def states(self) -> int:
        return self.error.size

    @property
    def main(self) -> str:
        """The output by which models are ranked."""
        return "B21" if "B21" in self.nmse_db else next(iter(self.nmse_db), "B11")

    def __repr__(self) -> str:
        rows = (f"{name} {error:.1f} dB, {self.inside[name]:.0%} inside" for name, error in self.nmse_db.items())
        return f"<Validation on {self.states} states: {'; '.join(rows)}>"


def output_names(harmonics: int, ports: int, supplies: Sequence[int]) -> Array:
    waves = [f"B{suffix}" for suffix in suffixes(harmonics, ports) for _ in range(2)]
    return np.array([*waves, *(f"i{port}_dc" for port in supplies)])


def summarise(
    names: Array, errors: Real, half_widths: Real, readings: Real, a: Complex, b: Complex, coverage: float, method: str
) -> Validation:
    """From real arrays of (state, output), and the states' waves (state, harmonic, port)."""
    nmse_db, inside = {}, {}
    for name in sorted(set(names.tolist())):
        own = names == name
        if power := (readings[:, own] ** 2).sum():
            nmse_db[name] = float(10 * np.log10(max((errors[:, own] ** 2).sum() / power, 1e-30)))
            floor = ROUNDING * np.abs(readings[:, own]).max()
            inside[name] = float((np.abs(errors[:, own]) <= half_widths[:, own] + floor).mean())
    port = min(a.shape[-1], 2) - 1
    size = np.where(b[:, 0, port] == 0, np.nan, b[:, 0, port])
    with np.errstate(invalid="ignore"):
        error = np.hypot(errors[:, 2 * port], errors[:, 2 * port + 1]) / np.abs(size)
        states = (xr.DataArray(one, dims="state") for one in (a[:, 0, port] / size, np.abs(a[:, 0, 0]), error))
    return Validation(nmse_db, inside, coverage, method, next(states), next(states), next(states))


def hold_out(waves: Waves, share: float = 0.2) -> tuple[Waves, Waves]:
    """The states to fit, and about this share of them to validate with.

    They are spread evenly through the data with no period, so that no phase or ring is lost whole.
    """
    if not 0 < share < 1:
        raise InputError(f"the share to hold out is {share}; expected a number between 0 and 1")
    held = (np.arange(1, len(waves.freq_hz) + 1) * (np.sqrt(5) - 1) / 2) % 1 < share
    if held.all() or not held.any():
        raise InputError(f"{waves.source} has {len(held)} states, too few to hold out a share of {share}")
    return select(waves, state=~held), select(waves, state=held)


def _spread(difference: Quantity) -> tuple[Real, Real, Real]:
    """The value, variance and degrees of freedom, as (state, output)."""
    parts = as_pairs(difference.nominal.values), difference.u().values ** 2, difference.dof().values
    value, variance, dof = (one.reshape(len(difference), -1) for one in parts)
    return value, variance, dof


def _compare(model: Any, waves: Waves, coverage: float) -> tuple[Array, list[Array]]:
    """The outputs' names, and the arrays that `summarise` takes, for states of one fundamental and bias."""
    found = protocol.predict(model, waves)
    waves = select(waves, harmonic=slice(len(found.harmonics)))
    a, b = waves.a.nominal.values, waves.b.nominal.values
    back = np.broadcast_to(phase_turns(a, np.array(waves.harmonics)).conj(), a.shape)
    # As one quantity, so that what the model and the readings share, such as their calibration, cancels.
    parts = [_spread((waves.b - found.b) * Quantity(waves.b.nominal.copy(data=back)))]
    readings, supplies, kept = [as_pairs(b).reshape(len(b), -1)], [], list(range(2 * b[0].size))
    if found.i_dc is not None and waves.i_dc is not None:
        own = found.i_dc.coords["supply"].values.tolist()
        supplies = [port for port in own if port in waves.i_dc.coords["supply"].values]
        kept += [2 * b[0].size + own.index(port) for port in supplies]
        if supplies:
            parts.append(_spread(waves.i_dc.sel(supply=supplies) - found.i_dc.sel(supply=supplies)))
            readings.append(waves.i_dc.nominal.sel(supply=supplies).values)
    errors, variance, dof = (np.concatenate(one, axis=1) for one in zip(*parts, strict=True))
    if callable(scatter := getattr(model, "scatter", None)):
        more = scatter(protocol.fundamental(model, float(waves.freq_hz[0])), a)[:, kept] ** 2
        # The scatter and the fit's own error are one estimate, so their uncertainties add and do not average.
        of_fit = min((one.dof for one in found.b.mechanisms if one.origin == FIT_ORIGIN), default=np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            joint = ((variance + more) / (variance / np.sqrt(dof) + more / np.sqrt(of_fit))) ** 2
        variance, dof = variance + more, np.where(more > 0, joint, dof)
    half = coverage_factor(coverage, dof) * np.sqrt(variance)
    return output_names(b.shape[1], b.shape[2], supplies), [errors, half, np.concatenate(readings, axis=1), a, b]


def validate(model: protocol.Model, waves: Waves, *, coverage: float | None = None) -> Validation:
    """Compare a model's predictions with measured states, which should not be those that it was fitted to.

    A prediction interval is first-order. It holds the uncertainty of the model and of the readings, with their
    correlation, and the scatter of single states about the model where the model has a method `scatter`.
    """
    if not isinstance(waves, Waves):
        raise InputError(f"{getattr(waves, 'source', 'the data')} holds no waves; validation needs a wave table")
    coverage = coverage_or_default(coverage)
    if waves.reference.impedance != model.reference.impedance:
        warn(
            f"model '{model.name}' and {waves.source} are compared as if their reference impedances were equal: "
            f"{model.reference.impedance}, and {waves.reference.impedance}"
        )
    freq_hz = grids.cluster(waves.freq_hz)
    by_bias = getattr(model, "by_bias", lambda _: [(model, True)])
    found = [
        _compare(one, select(waves, state=chosen), coverage)
        for one, states in by_bias(waves)
        for fundamental in np.unique(freq_hz)
        if (chosen := states & (freq_hz == fundamental)).any()
    ]
    errors, half, readings, a, b = (np.concatenate(one) for one in zip(*(arrays for _, arrays in found), strict=True))
    if (lost := ~np.isfinite(errors).all(axis=1)).any():
        warn(f"model '{model.name}' has no prediction for {lost.sum()} of {len(lost)} states, which count as misses")
        errors[lost], half[lost] = readings[lost], 0
    return replace(summarise(found[0][0], errors, half, readings, a, b, coverage, "other states"), source=waves.source)
