"""X-parameters (Verspecht and Root, doi:10.1109/MMW.2006.1638289). With the phase of A11 taken out:

B_pk = XF_pk + sum over (q, l) other than (1, 1) of XS_pk,ql A_ql + XT_pk,ql conj(A_ql)
I_p  = XI_p + sum of Re(XY_p,ql A_ql)
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from ....engine import Array, Complex, InputError, Quantity, Real, apply, from_pairs, named_group, stored_as, suggestion
from ....rf.waves import Waves, named_supplies
from ... import protocol, region
from ...wave_data import check_waves, independent_u, normalised, suffixes
from .. import operating_points, regression
from ..evaluation import Between, Evaluator
from ..forms import Polynomial, monomials
from ..measurements import Measurements
from ..model import Tabulated, common_fields
from ..operating_points import OperatingPoints

SMALL = 0.15  # of the largest fundamental wave; beyond it, the second-order terms that the model leaves out show
_LINEAR, _LINEAR_SPAN_DB = 0.02, 3.0  # a gain that changes by less, over at least this range of drives, is linear
_LEAST_TONE = 0.005  # of the strongest tone; a wave that varies less only follows the others through the mismatch


def _form(inputs: Sequence[str]) -> Polynomial:
    """Its columns are 1, then Re and Im of each small wave."""
    return Polynomial(tuple(inputs), monomials(len(inputs), 1), (False,) * len(inputs))


def _conventional(coefficients: Real, waves: int) -> tuple[Complex, Complex, Complex, Real, Complex]:
    """XF (wave), XS and XT (input, wave), XI (supply) and XY (input, supply), from the real table."""
    scattered = from_pairs(coefficients[..., : 2 * waves].reshape(*coefficients.shape[:-1], waves, 2))
    currents = coefficients[..., 2 * waves :]
    by_re, by_im = scattered[..., 1::2, :], scattered[..., 2::2, :]
    xy = currents[..., 1::2, :] - 1j * currents[..., 2::2, :]
    return scattered[..., 0, :], (by_re - 1j * by_im) / 2, (by_re + 1j * by_im) / 2, currents[..., 0, :], xy


def _linear_swings(axis: Real, coefficients: Real, ports: int) -> Real:
    """(port): |A| + |B| at the fundamental, at the highest drive up to which the device is linear; zero if none is."""
    xf, _, xt, *_ = _conventional(coefficients, ports)
    gains = xf / axis[:, None]
    departs = np.linalg.norm(gains - gains[0], axis=1) > _LINEAR * np.linalg.norm(gains[0])
    count = int(np.cumprod(~departs & (np.abs(xt[:, :1]) <= _LINEAR).all(axis=(1, 2))).sum())
    if not count or 20 * np.log10(axis[count - 1] / axis[0]) < _LINEAR_SPAN_DB:
        return np.zeros(ports)
    return np.abs(xf[count - 1]) + axis[count - 1] * (np.arange(ports) == 0)


def _diagnostics(
    axis: Real, inputs: Sequence[str], limits: Real | None, linear: Real, between: Between, a: Complex, b: Complex
) -> list[tuple[Array, str]]:
    found = region.outside_range(axis, a) + between(a)
    sizes = np.abs(a).reshape(len(a), -1)
    large = np.maximum(sizes[:, 0], np.abs(b[:, 0]).max(axis=-1))
    # While no port swings further than it did in the linear range, waves of any size superpose.
    nonlinear = (np.abs(a).sum(axis=1) + np.abs(b[:, 0]) > linear).any(axis=-1)
    for suffix, size in list(zip(suffixes(*a.shape[1:]), sizes.T, strict=True))[1:]:
        ratio = size / large
        if f"A{suffix}" not in inputs and (ratio > 0.01).any():
            found.append((ratio > 0.01, f"A{suffix} is not an input of the model, so its effect is missing"))
        elif limits is not None:
            most = np.interp(sizes[:, 0], axis, limits[:, inputs.index(f"A{suffix}")] / axis) * sizes[:, 0]
            if (size > most).any():
                problem = f"|A{suffix}| reaches {np.nanmax(size / most):.2f} times the size"
                found.append((size > most, f"{problem} up to which these X-parameters match their Cardiff model"))
        elif (beyond := nonlinear & (ratio > SMALL)).any():
            problem = f"A{suffix} is no longer small: it reaches {ratio[beyond].max():.2f} of the largest wave"
            found.append((beyond, f"{problem}, and X-parameters hold from 0 to about {SMALL}"))
    return found


@stored_as("x-parameters")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class XParameters(Tabulated):
    """X-parameters at each operating point, whose labels and `freq_hz` are the coordinates along `point`.

    `model["XF21"]`, `["XS21_22"]` (B21 from A22), `["XT21_22"]`, `["XI2"]` and `["XY2_21"]` are the coefficients, and
    `["A11"]` the drive at which they hold. `held_out_nmse_db` is the error on states that were left out of the fit.
    """

    inputs: tuple[str, ...]
    name: str = "x-parameters"
    limits: xr.DataArray | None = None  # (point, input): the sizes up to which they hold, where those are known

    family = "X-parameter model"

    _headline = (("XF21", "db"),)

    @property
    def linear_inputs(self) -> tuple[str, ...]:
        """The small waves, in which the model is linear. See `protocol.HasLinearInputs`."""
        return self.inputs

    def _make_groups(self) -> Iterator[Quantity]:
        waves, small = suffixes(self.harmonics, self.ports), [name[1:] for name in self.inputs]
        returns = [["wave"], ["muf_input", "wave"], ["muf_input", "wave"], ["supply"], ["muf_input", "supply"]]
        xf, xs, xt, xi, xy = apply(
            _conventional, self.coefficients, len(waves), mixes=["term", "output"], returns=returns
        )
        yield named_group(self.drive, [], ["A11"])
        yield named_group(xf, ["wave"], [f"XF{wave}" for wave in waves])
        for letter, value in (("XS", xs), ("XT", xt)) if small else ():
            yield named_group(
                value, ["wave", "muf_input"], [f"{letter}{wave}_{one}" for wave in waves for one in small]
            )
        if self.supplies:
            yield named_supplies("v", self.v_dc)
            yield named_group(xi, ["supply"], [f"XI{port}" for port in self.supplies])
            if small:
                yield named_group(
                    xy, ["supply", "muf_input"], [f"XY{port}_{one}" for port in self.supplies for one in small]
                )

    def device(self, freq_hz: float) -> protocol.Device:
        sweep = self.sweep(freq_hz)
        parameters = tuple(one.isel(point=sweep) for one in (self.coefficients, self.drive, self.v_dc))
        bind = Evaluator.of(_form(self.inputs), (self.harmonics, self.ports), parameters[0], parameters[1])
        limits = None if self.limits is None else self.limits.values[sweep]
        axis = parameters[1].nominal.values
        linear = _linear_swings(axis, parameters[0].nominal.values, self.ports)
        diagnostics = partial(_diagnostics, axis, self.inputs, limits, linear, partial(bind.diagnostics, parameters))
        return protocol.Device(parameters, bind, diagnostics, self.harmonics, self.ports, self.supplies)


def fit_x_parameters(
    waves: Waves,
    *,
    group_by: str | Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    bias_by: str | Sequence[str] | None = None,
    name: str = "x-parameters",
) -> XParameters:
    """Extract X-parameters from corrected waves: at each drive, small tones at several phases on each other wave.

    group_by: the label, or labels, that mark one operating point; found from |A11| if absent.
    inputs: the small waves that had tones, such as ["A21", "A22"]; all by default.
    bias_by: the label, or labels, that mark one bias; found from the supply voltages if absent.
    """
    check_waves(waves)
    every = [f"A{suffix}" for suffix in suffixes(len(waves.harmonics), len(waves.ports))]
    for one in inputs or ():
        if one not in every[1:]:
            raise InputError(f"inputs: {waves.source} has no small wave '{one}'; {suggestion(one, every[1:])}")
    small = [one for one in every[1:] if inputs is None or one in inputs]
    chosen = [every.index(one) for one in small]
    points = operating_points.find(waves, group_by, 1 + 2 * len(chosen), bias_by)
    _check_tones(waves, points, chosen, small)
    operating_points.check_bias(waves, points)
    table = regression.fit(name, regression.fit_nominal(Measurements.at(waves, points), _form(small)))
    return XParameters(inputs=tuple(small), name=name, **common_fields(table, waves, points))


def _check_tones(waves: Waves, points: OperatingPoints, chosen: list[int], names: list[str]) -> None:
    """Refuse an operating point at which some small wave does not vary, in both parts, independently of the others."""
    from scipy.linalg import qr

    columns = _form(names).columns(normalised(waves.a.nominal.values)[0], np.ones(3))[:, 1:]
    noise = independent_u(waves.a).reshape(len(columns), -1)[:, chosen].repeat(2, axis=1)
    for point, (members, count) in enumerate(zip(points.members, points.counts, strict=True)):
        varied = columns[members[:count]] - columns[members[:count]].mean(axis=0)
        strength = np.zeros(columns.shape[1])
        if len(chosen):
            triangle, order = qr(varied / np.sqrt(count), mode="r", pivoting=True)
            strength[order[: len(np.diagonal(triangle))]] = np.abs(np.diagonal(triangle))
        floor = max(_LEAST_TONE * strength.max(initial=0), 1e-7 * points.drive[point])
        weak = strength < np.maximum(floor, 2 * noise[members].mean(axis=0))
        if weak.any():
            missing = ", ".join(dict.fromkeys(names[column // 2] for column in np.flatnonzero(weak)))
            raise InputError(
                f"{waves.source} cannot fix the X-parameters at {points.describe(point)}, which has {count} states: "
                f"it lacks a small tone on {missing}. Measure one, well above the noise, at three or more phases, "
                "or name the waves that have tones in `inputs`"
            )
