"""Load-dependent X-parameters: a set at each drive and load, linear in the departure from that load's waves.

XF, and XS and XT of the other small waves, are polyharmonic splines through their values at the loads, which may be
scattered. XS and XT of A21 are the slopes of XF's spline, so the sets agree with each other between the loads.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from ....engine import Array, Complex, InputError, Quantity, Real, apply, named_group, stored_as
from ....rf.waves import Waves
from ...wave_data import pick
from .. import regression
from ..forms import Form, Polynomial, in_frame, monomials, named_terms
from ..load_model import LoadModel, fitted_fields
from ..measurements import SMALL_TONE, Measurements
from ..operating_points import Labels

_LOAD_COUNTS = (4, 7, 12, 19, 28, 40)
_MOST_TERMS = 140
_FAMILY = "load-dependent X-parameters"


def _by_load(slopes: Real, spread: Real, coefficients: Real, drive: Real) -> Real:
    """(..., load, term, output): the value, its slopes along Re and Im A21, and the other inputs' terms."""
    sets = coefficients.reshape(*coefficients.shape[:-2], -1, slopes.shape[-1], coefficients.shape[-1])
    along = slopes @ sets[..., :1, :, :] / (spread * drive)[..., None, None, None]
    sets = np.broadcast_to(sets, (*along.shape[:-3], *sets.shape[-3:]))
    return np.concatenate([sets[..., :1, :, :], along, sets[..., 1:, :, :]], axis=-3).swapaxes(-2, -3)


@stored_as("splines form")
@dataclass(frozen=True, eq=False)
class Splines(Form):
    """`loads` holds Re and Im of each load's A21, in the frame of the measured ones. A21 is the first input."""

    inputs: tuple[str, ...]
    loads: tuple[tuple[float, float], ...]

    @cached_property
    def _knots(self) -> Complex:
        return np.array([complex(*load) for load in self.loads])

    def _kernels(self, x: Complex) -> Real:
        """r^5 and a quadratic; or r^3 and a plane, if the loads are few."""
        square = (x.real[..., None] - self._knots.real) ** 2 + (x.imag[..., None] - self._knots.imag) ** 2
        smooth = len(self.loads) > 6
        tail = Polynomial(("A21",), monomials(1, 1 + smooth), (True,)).of_inputs([x], x.shape)
        return np.concatenate([np.sqrt(square) * (square * square if smooth else square), tail], axis=-1)

    @cached_property
    def _cardinal(self) -> Real:
        """It takes the kernels to the splines that are 1 at one load and 0 at the others."""
        top, count = self._kernels(self._knots), len(self.loads)
        bottom = np.pad(top[:, count:].T, ((0, 0), (0, top.shape[1] - count)))
        return np.linalg.pinv(np.concatenate([top, bottom]), 1e-14)[:, :count]

    def columns(self, a: Complex, frame: Real) -> Real:
        shares = self._kernels(in_frame(a, frame)) @ self._cardinal
        small = [part[..., None] for name in self.inputs[1:] for part in (pick(a, name).real, pick(a, name).imag)]
        return np.concatenate([shares, *(shares * part for part in small)], axis=-1)

    def powers(self) -> tuple[Array, Array]:
        small = np.repeat(np.arange(2 * len(self.inputs) - 1) > 0, len(self.loads))
        return small - 1, np.zeros(len(small), int)

    def groups(self, model: LoadModel) -> Iterator[Quantity]:
        frames, load = model.frames.values, {"load": np.arange(1, len(self.loads) + 1)}
        moved = self._knots + 1e-4 * np.array([[1], [1j]])
        slopes = (self._kernels(moved) - self._kernels(2 * self._knots - moved)) @ self._cardinal / 2e-4
        sets = apply(
            _by_load, slopes, xr.DataArray(frames[:, 2], dims="point"), model.coefficients, model.drive,
            mixes=["term", "output"], returns=["load", "term", "output"], coords=load,
        )  # fmt: skip
        patterns = ["XF{}", *(f"{letter}{{}}_{name[1:]}" for name in self.inputs for letter in ("XS", "XT"))]
        currents = ["XI{}", *(one for name in self.inputs for one in (f"XSI{{}}_{name[1:]}", ""))]
        matrix = Polynomial(self.inputs, monomials(len(self.inputs), 1), ()).to_complex
        groups = list(named_terms(model, sets, matrix, patterns, currents))
        ratios = frames[:, :1] + 1j * frames[:, 1:2] + frames[:, 2:] * self._knots
        a21 = model.drive * xr.DataArray(ratios, load, ("point", "load"))
        yield named_group(a21, [], ["A21"])
        yield named_group(a21 / groups[0].sel(quantity="XF21").drop_vars("quantity"), [], ["Gamma21"])
        yield from groups


def _spread_out(data: Measurements, count: int) -> tuple[tuple[float, float], ...]:
    """Measured loads that lie far from each other, from the centre on, at the operating point with the fewest."""
    point = int(data.points.counts.argmin())
    x = in_frame(data.a[point], data.frames[point])
    chosen = [x[np.abs(x).argmin()]]
    while len(chosen) < count and (distance := np.abs(x[:, None] - chosen).min(axis=1)).max() > 0.02:
        chosen.append(x[np.round(distance, 9).argmax()])
    return tuple((float(one.real), float(one.imag)) for one in chosen)


def _best(data: Measurements, inputs: tuple[str, ...], counts: Sequence[int]) -> regression.NominalFit | None:
    """Of the numbers of loads that the data fix, the lowest that a higher one does not clearly improve on."""
    best = None
    for loads in dict.fromkeys(_spread_out(data, count) for count in counts):
        form = Splines(inputs, loads)
        if len(loads) < 4 or (best and len(form.powers()[0]) > _MOST_TERMS) or data.undetermined(form) is not None:
            continue
        fit = regression.fit_nominal(data, form)
        if best is None or fit.held_out_error()[1] < 0.7 * best.held_out_error()[1]:
            best = fit
    return best


def fit_load_dependent_x(
    waves: Waves,
    *,
    loads: int | None = None,
    inputs: Sequence[str] | None = None,
    group_by: Labels = None,
    bias_by: Labels = None,
    name: str = "load-dependent-x",
) -> LoadModel:
    """Fit load-dependent X-parameters to corrected load-pull waves, with or without small tones at each load.

    loads: how many of the measured loads get a set of their own; by default the number that predicts best.
    inputs: the small waves that had tones, besides A21; by default those that had, if they improve the predictions.
    """
    if loads is not None and not (isinstance(loads, int | np.integer) and loads >= 4):
        raise InputError(f"loads is {loads!r}; expected a whole number, 4 or more")
    data = Measurements.of(waves, group_by, bias_by, 5)
    toned = [one for one in data.names if data.moves(one, SMALL_TONE).all()] if inputs is None else list(inputs)
    names = data.inputs(["A21", *(one for one in toned if one != "A21")])
    data.check_moves(names, _FAMILY)
    counts = _LOAD_COUNTS if loads is None else (int(loads),)
    choices = dict.fromkeys([("A21",), names] if inputs is None else [names])
    fits = [fit for one in choices if (fit := _best(data, one, counts))]
    quadratic = Polynomial(("A21",), monomials(1, 2), (True,))
    if not fits or data.undetermined(quadratic) is not None:
        remedy = f"Measure {loads or 7} or more, spread over the chart and not on one ring"
        tones = f", with a tone on {' and '.join(names[1:])} at three or more phases at each" * (len(names) > 1)
        reason = f"its loads are too few. {remedy}{tones * (inputs is not None)}"
        raise data.refusal(_FAMILY, data.undetermined(quadratic) or 0, reason)
    best = min(fits, key=lambda fit: np.log(fit.held_out_error()[: data.count]).sum())
    return LoadModel(**fitted_fields(name, "Load-dependent X-parameters", best))
