"""The Cardiff model (Woodington et al., doi:10.1109/MWSYM.2010.5517261). With the phase of A11 taken out:

B_pk = sum of K_pk,mn(|A11|) |A21|^m exp(j n arg A21),   m = |n|, |n| + 2, ... up to the order

More inputs multiply such factors, up to the same total order. The DC currents have the same terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ....engine import Complex, Index, InputError, Quantity, Real, apply, stored_as, suggestion, warn
from ....rf.waves import Waves
from ... import region
from ...wave_data import pick, suffixes
from .. import fourier, regression
from ..evaluation import Renormalised
from ..forms import Polynomial, as_channels, degree, monomials
from ..load_model import LoadModel, fitted_fields
from ..measurements import Measurements
from ..model import Tabulated
from ..operating_points import Labels
from .xparameters import XParameters

METHODS = ("least-squares", "fourier")
_HIGHEST_ORDER, _MOST_TERMS = 7, 60  # of the automatic choice


def _combine(channel: int, waves: int, matrix: Complex, coefficients: Real) -> Complex:
    return (matrix @ as_channels(coefficients, waves)[..., channel, None])[..., 0]


def _renormalising(old: complex, new: complex) -> Complex:
    """The matrix from power waves (a, b) of one impedance to those of another, through V and I."""
    rows = [[np.conj(old) + new, old - new], [np.conj(old - new), old + np.conj(new)]]
    return np.array(rows) / (2 * np.sqrt(old.real * new.real))


def _renormalise(matrix: Complex, a: Complex, b: Complex) -> tuple[Complex, Complex]:
    own = np.zeros(a.shape[-2:], bool)
    own[0, 1] = True
    return np.where(own, matrix[0, 0] * a + matrix[0, 1] * b, a), np.where(own, matrix[1, 0] * a + matrix[1, 1] * b, b)


@stored_as("cardiff")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cardiff(LoadModel):
    """`model["K21_m3n-1"]` is the coefficient of |A21|^3 exp(-j arg A21) in B21, and `["KI2_m1n1"]` one of a current.

    sizes: (point, input), the largest magnitude that each input had.
    ohms: Re and Im of the data's impedance at port 2, then of the one that the coefficients refer to, if it differs.
    """

    form: Polynomial
    sizes: xr.DataArray
    ohms: tuple[float, ...] = ()

    @property
    def order(self) -> int:
        return max(map(degree, self.form.terms))

    @property
    def impedance(self) -> complex | None:
        """Of the A21 and B21 in the coefficients, if they were renormalised. Predictions keep the data's own."""
        return complex(*self.ohms[2:]) if self.ohms else None

    def _renormalised(self, sweep: Index) -> Renormalised | None:
        if self.impedance is None:
            return None
        frames = self.frames.values[sweep]
        return Renormalised(_renormalising(self.impedance, complex(*self.ohms[:2])), frames[:, 0] + 1j * frames[:, 1])

    def _place(self, name: str, known: Sequence[str], what: str) -> int:
        if name not in known:
            raise InputError(f"model '{self.name}' has no {what} '{name}'; {suggestion(name, known)}")
        return known.index(name)

    def _channel(self, output: str) -> int:
        waves = [f"B{suffix}" for suffix in suffixes(self.harmonics, self.ports)]
        return self._place(output, [*waves, *(f"i{port}_dc" for port in self.supplies)], "output")

    def _alone(self, place: int) -> tuple[Index, Index, Complex]:
        """m and n of the terms that hold no input but this one, and their rows of `to_complex`."""
        rows = [row for row, term in enumerate(self.form.by_column) if degree(term) == term[place][0]]
        m, n = np.array([self.form.by_column[row][place] for row in rows]).T
        return m, n, self.form.to_complex[rows]

    def spectrum(self, output: str = "B21", input: str | None = None) -> Quantity:
        """(point, n): the coefficient of exp(j n phase) in the output, as one input goes round at its largest size.

        The other inputs are zero. Where the coefficients sink into their uncertainty, a higher order is of no use.
        """
        place = self._place(input or self.inputs[0], self.inputs, "input")
        m, n, rows = self._alone(place)
        phases = np.unique(n)
        weights = (phases[:, None] == n) * self.sizes.values[:, place, None, None] ** m
        matrix = xr.DataArray(weights @ rows, dims=("point", "n", "term"))
        return apply(
            _combine, self._channel(output), self.harmonics * self.ports, matrix, self.coefficients.drop_vars("n"),
            mixes=["n", "term", "output"], returns=["n"], coords={"n": phases},
        )  # fmt: skip

    def x_parameter_range(self, tolerance: float = 0.01) -> xr.DataArray:
        """(point, input): the size of each input, in sqrt(W), up to which the linear terms alone give B21.

        That is, to within `tolerance` of its large wave at every phase. It is never more than was measured.
        """
        if not 0 < tolerance < 1:
            raise InputError(f"tolerance is {tolerance}; expected a number between 0 and 1")
        b21 = as_channels(self.coefficients.nominal.values, self.harmonics * self.ports)[..., 1]
        radii, turns = np.geomspace(1e-3, 1, 400), np.exp(2j * np.pi * np.arange(72) / 72)
        found = np.zeros(self.sizes.shape)
        for place in range(len(self.inputs)):
            m, n, rows = self._alone(place)
            higher = (b21 @ rows.T) * (m > 1) * self.sizes.values[:, place, None] ** m
            error = np.abs((higher[:, None] * radii[:, None] ** m) @ turns ** n[:, None]).max(axis=-1)
            within = np.cumprod(error <= tolerance * np.abs(b21[:, :1]), axis=1)
            found[:, place] = (within * radii).max(axis=1) * self.sizes.values[:, place]
        return xr.DataArray(found, {**self.drive.coords, "input": list(self.inputs)}, ("point", "input"))

    def to_x_parameters(self, tolerance: float = 0.01) -> XParameters:
        """The terms of order 0 and 1, as a model that warns beyond `x_parameter_range(tolerance)`."""
        if self.ohms:
            raise InputError(f"model '{self.name}' is renormalised; fit it without `impedance` to get X-parameters")
        if (self.outlines.values[:, 1].min(axis=-1) < 0).any() and "A21" in self.inputs:
            warn(f"the loads of model '{self.name}' do not surround A21 = 0, so its X-parameters are extrapolated")
        shared: dict[str, Any] = {one.name: getattr(self, one.name) for one in fields(Tabulated)}
        shared |= {"validation": None, "held_out_nmse_db": {}, "name": f"{self.name} (X-parameters)"}
        shared["coefficients"] = self.coefficients.isel(term=slice(1 + 2 * len(self.inputs)))
        limits = xr.DataArray(self.x_parameter_range(tolerance).values, dims=("point", "input"))
        return XParameters(inputs=self.inputs, limits=limits, **shared)


def _determined_form(data: Measurements, inputs: tuple[str, ...], order: int, cross: bool) -> Polynomial | None:
    """The form of this order, if the data fix it: whole, or but for phase terms that alias onto their conjugates."""
    whole = Polynomial(inputs, monomials(len(inputs), order, cross), data.following(inputs))
    highest = [term for term in whole.terms if (order, order) in term] if order > 2 else []
    for dropped in ([], *([term] for term in highest), highest):
        form = replace(whole, terms=tuple(term for term in whole.terms if term not in dropped))
        if data.undetermined(form) is None:
            return form
    return None


def _refusal(data: Measurements, inputs: tuple[str, ...], order: int, cross: bool) -> InputError:
    form = Polynomial(inputs, monomials(len(inputs), order, cross), data.following(inputs))
    lower = next((one for one in range(order - 1, 0, -1) if _determined_form(data, inputs, one, cross)), None)
    each = f"{' and of '.join(inputs)}{', swept together' * (len(inputs) > 1 and cross)}"
    remedy = (
        f"its {len(form.by_column)} terms cannot be told apart. Measure at least {order // 2 + 1} ring(s) of {each}, "
        f"with {2 * order + 1} or more phases on each"
    )
    remedy += f", or set order = {lower}" if lower else ""
    return data.refusal(f"a Cardiff model of order {order}", data.undetermined(form) or 0, remedy)


def _significant_order(data: Measurements, inputs: tuple[str, ...], cross: bool) -> int:
    """The lowest order that no higher one improves on, in B21: by an F test at some drive, and on states left out."""
    from scipy import special

    trials = []
    for order in range(1, _HIGHEST_ORDER + 1):
        form = _determined_form(data, inputs, order, cross)
        if form is None and order <= 2:  # a straight line through one ring would pass for a load-dependent model
            raise _refusal(data, inputs, order, cross)
        if form is None or (order > 2 and len(form.by_column) > min(_MOST_TERMS, data.points.counts.min() / 1.5)):
            break
        fit = regression.fit_nominal(data, form)
        squares, power = ((one[..., 2:4] ** 2).sum(axis=(1, 2)) for one in (fit.residuals, fit.outputs))
        spare = 2 * (data.points.counts - len(form.by_column))
        trials.append((np.maximum(squares / np.maximum(power, 1e-300), 1e-22), spare, fit.held_out_error()[1]))

    def improves(low: tuple[Real, Index, float], high: tuple[Real, Index, float]) -> bool:
        if not high[2] < 0.9 * low[2] or (low[1] <= high[1]).any():
            return False
        ratio = np.maximum(low[0] / high[0] - 1, 0) * high[1] / (low[1] - high[1])
        return bool(special.fdtrc(low[1] - high[1], high[1], ratio).min() < 1e-3 / len(ratio))

    return next(order for order, low in enumerate(trials, 1) if not any(improves(low, one) for one in trials[order:]))


def _impedances(
    data: Measurements, impedance: complex | str, data_impedance: complex | None
) -> tuple[complex, complex]:
    known = data.waves.reference.ohms
    old = complex(known[min(1, len(known) - 1)] if known else 50 if data_impedance is None else data_impedance)
    if known and data_impedance is not None and not np.isclose(old, data_impedance):
        raise InputError(f"data_impedance is {data_impedance}, but {data.waves.source} is referred to {old:g} ohm")
    if isinstance(impedance, str):
        if impedance != "optimum":
            raise InputError(f"impedance is '{impedance}'; expected a number of ohms, or \"optimum\"")
        top = int(data.points.drive.argmax())
        a, b = data.a[top, :, 0, 1], data.b[top, :, 0, 1]
        best = (np.abs(b) ** 2 - np.abs(a) ** 2).argmax()
        impedance = (np.conj(old) * a[best] + old * b[best]) / (b[best] - a[best])
    for name, value in (("data_impedance", old), ("impedance", complex(impedance))):
        if not (np.isfinite(value) and value.real > 0):
            raise InputError(f"{name} is {value:g}; expected ohms with a positive real part")
    return old, complex(impedance)


def fit_cardiff(
    waves: Waves,
    *,
    order: int | None = None,
    inputs: Sequence[str] = ("A21",),
    cross_products: bool = True,
    method: str = "least-squares",
    impedance: complex | str | None = None,
    data_impedance: complex | None = None,
    group_by: Labels = None,
    bias_by: Labels = None,
    name: str = "cardiff",
) -> Cardiff:
    """Fit a Cardiff model to corrected load-pull waves.

    order: the highest total power of the inputs; by default the highest that is significant.
    inputs: the waves that were swept, such as ["A21", "A22"].
    cross_products: whether a term may hold several inputs.
    method: "least-squares", or "fourier" for rings of evenly spaced phases.
    impedance: ohms to which A21 and B21 are renormalised for the fit, or "optimum" for the load of most power.
    data_impedance: the data's own at port 2, where they do not state it; 50 ohm by default.
    """
    if method not in METHODS:
        raise InputError(f"unknown method '{method}'; {suggestion(str(method), METHODS)}")
    if order is not None and not (isinstance(order, int | np.integer) and 1 <= order <= 15):
        raise InputError(f"order is {order!r}; expected a whole number from 1 to 15")
    data = measured = Measurements.of(waves, group_by, bias_by, 6)
    chosen = data.inputs(inputs)
    data.check_moves(chosen, "a Cardiff model")
    ohms: tuple[float, ...] = ()
    if impedance is not None:
        if "A21" not in chosen:
            raise InputError("impedance renormalises A21, so `inputs` must hold it")
        old, new = _impedances(data, impedance, data_impedance)
        ohms, dims = (old.real, old.imag, new.real, new.imag), ["harmonic", "port"]
        a, b = apply(_renormalise, _renormalising(old, new), waves.a, waves.b, mixes=dims, returns=dims)
        data = Measurements.at(replace(waves, a=a, b=b), data.points)
    asked, order = order, int(order or _significant_order(data, chosen, cross_products))
    if (form := _determined_form(data, chosen, order, cross_products)) is None:
        raise _refusal(data, chosen, order, cross_products)
    for term in sorted(set(monomials(len(chosen), order, cross_products)) - set(form.terms)) if asked else ():
        lacking = next(wave for wave, (m, _) in zip(chosen, term, strict=True) if m)
        warn(
            f"{lacking} has too few phases to tell n = {order} from n = -{order}, so those two terms are left out; "
            f"measure {2 * order + 1} or more to have them"
        )
    solver = partial(fourier.solver, data, form) if method == "fourier" else regression.least_squares
    found = fitted_fields(name, "Cardiff model", regression.fit_nominal(data, form, solver))
    if ohms:
        found["outlines"] = found["outlines"].copy(data=region.outlines(measured.a))
        if checked := found["validation"]:
            method = f"{checked.method} (renormalised waves)"
            load = np.linalg.solve(_renormalising(old, new), np.stack([checked.load.values, np.ones(checked.states)]))
            found["validation"] = replace(checked, method=method, load=checked.load.copy(data=load[0] / load[1]))
    sizes = np.column_stack([np.abs(pick(data.a, wave)).max(axis=1) for wave in chosen])
    return Cardiff(sizes=xr.DataArray(sizes, dims=("point", "input")), ohms=ohms, **found)
