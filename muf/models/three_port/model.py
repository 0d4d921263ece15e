"""The three-port model (Call, after Davis): a linear three-port whose port 3 ends in a real reflection Gn.

    b_i = S_i1 a1 + S_i2 a2 + S_i3 w Gn / (1 - S33 Gn),    w = S31 a1 + S32 a2

Gn is a smooth function of the drive |w|, and zero at small signal.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from ...engine import Array, Complex, InputError, Quantity, Real, Result, apply, named_group, stack, stored_as, warn
from ...rf.reference import Reference
from ...rf.waves import Waves
from .. import protocol
from ..validation import Validation
from . import currents as three_port_currents
from . import equations as equations
from .contours import Circles, Contour
from .equations import Spline, abscissa

NAMES = ("S11", "S12", "S21", "S22", "S13", "S23", "S31", "S32", "S33")
USED, STRAY, BEYOND = 0, 1, 2
_CURVE_POINTS = 41


def dbm(wave: Array | float) -> Real:
    with np.errstate(divide="ignore"):
        return 20 * np.log10(np.abs(wave)) + 30


def amplitude(power_dbm: Array | float) -> Real:
    return 10 ** ((np.asarray(power_dbm, float) - 30) / 20)


def _scale(sign: int, bend: Real) -> Real:
    """1/|S23|"""
    return sign * bend if sign else np.ones_like(bend)


def _coefficients(sign: int, parameters: Real) -> Complex:
    """In the order of NAMES."""
    parts = equations.unpack(parameters)
    one, scale = np.ones_like(parts.bend), _scale(sign, parts.bend)
    s33 = 1j * (sign * one if sign else parts.bend)
    return np.concatenate([parts.s.reshape(*one.shape[:-1], 4), parts.column / scale, one, parts.s32, s33], axis=-1)


def _reflection(spline: Spline, sign: int, drive: Real, parameters: Real, top: Real) -> Real:
    lead, (parameters, top) = protocol.with_one_batch_axis([parameters, np.asarray(top)], [1, 0])
    parts = equations.unpack(parameters)
    arc = spline.value(parts.arc, abscissa(drive / top[:, None]))
    angle = parts.bend * arc
    return (_scale(sign, parts.bend) * arc * np.sinc(angle / np.pi) / np.cos(angle)).reshape(*lead, -1)


@stored_as("three-port currents")
@dataclass(frozen=True, eq=False)
class Currents:
    """The DC supplies: `coefficients` (column, supply) of the currents, and the mean voltages `v_dc` (supply)."""

    coefficients: Quantity
    v_dc: Quantity
    knots: tuple[float, ...]
    by_load: bool


@stored_as("three-port fit")
@dataclass(frozen=True, eq=False, repr=False)
class ThreePortFit:
    """The model at one fundamental. Drives are powers of w, which is A11 where the load is matched.

    small_signal_dbm: the drive up to which the device counts as linear.
    nonlinear_dbm: the highest drive that was fitted.
    sign: Im S33, or 0 where the trajectory is straight.
    states: for each measured state, its `w_dbm`, the real and imaginary part of its own Gn, the number of its load
        in `loads`, and its status: 0 used, 1 stray, 2 beyond the nonlinear limit.
    stray: the states that were rejected.
    unexplained: (used state, output), the scatter of one state that no declared noise explains.
    """

    freq_hz: float
    parameters: Quantity
    top: Quantity
    knots: tuple[float, ...]
    sign: int
    small_signal_dbm: float
    largest_reflection: float
    loads: tuple[str, ...]
    states: xr.DataArray
    stray: tuple[str, ...]
    currents: Currents | None = None
    unexplained: xr.DataArray | None = None

    @cached_property
    def spline(self) -> Spline:
        return Spline(self.knots)

    @property
    def nonlinear_dbm(self) -> float:
        return float(dbm(self.top.nominal.item()))

    @property
    def curve_dbm(self) -> Real:
        """Drives at which Gn is tabulated: round numbers, from a little below the small-signal limit."""
        top = np.floor(100 * self.nonlinear_dbm) / 100
        step = max(np.ceil(20 * (top - self.small_signal_dbm + 6) / (_CURVE_POINTS - 1)), 1) / 20
        return np.round(top - step * np.arange(_CURVE_POINTS)[::-1], 2)

    def reflection(self, w_dbm: Real) -> Quantity:
        function = partial(_reflection, self.spline, self.sign, amplitude(w_dbm))
        return apply(function, self.parameters, self.top, mixes=["term"], returns=["point"])

    def __repr__(self) -> str:
        limits = f"linear to {self.small_signal_dbm:.2f} dBm, fitted to {self.nonlinear_dbm:.2f} dBm"
        return f"<ThreePortFit at {self.freq_hz:g} Hz; {limits}; {len(self.stray)} stray>"


@dataclass(frozen=True, eq=False)
class _Evaluator:
    spline: Spline
    dc_spline: Spline | None
    by_load: bool

    def __call__(self, parameters: Real, top: Real, *dc: Real) -> protocol.Respond:
        return partial(self._respond, parameters, top, dc)

    def _respond(self, parameters: Real, top: Real, dc: Sequence[Real], a: Complex) -> protocol.Response:
        a = a[..., 0, :]
        b = equations.scattered(self.spline, parameters, top, a)[..., None, :]
        if self.dc_spline is None:
            return protocol.Response(b, *np.zeros((2, *b.shape[:2], 0)))
        i_dc = three_port_currents.basis(self.dc_spline, self.by_load, parameters, top, a) @ dc[0]
        return protocol.Response(b, np.broadcast_to(dc[1][:, None], i_dc.shape), i_dc)


def _beyond_range(fit: ThreePortFit, drive: Real) -> str:
    found = " to ".join(dict.fromkeys(f"{end:.2f}" for end in dbm(np.array([drive.min(), drive.max()]))))
    return f"the drive |A11 + S32 A21| is {found} dBm, outside the fitted range of up to {fit.nonlinear_dbm:.2f} dBm"


def _diagnostics(fit: ThreePortFit, a: Complex, b: Complex) -> list[tuple[Array, str]]:
    found = []
    drive = np.abs(equations.internal_wave(fit.parameters.nominal.values, a[:, 0]))
    if (outside := drive > 1.005 * fit.top.nominal.item()).any():
        found.append((outside, _beyond_range(fit, drive[outside])))
    # The model is meant to predict every passive load. Driven hard from its output, a device is another one.
    most = max(fit.largest_reflection, 1)
    compressed = drive > amplitude(fit.small_signal_dbm)
    if (active := compressed & (np.abs(a[:, 0, 1]) > 1.05 * most * np.abs(b[:, 0, 1]))).any():
        found.append((active, f"|A21/B21| is outside the model's range of 0 to {most:.2f}"))
    return found


@stored_as("three-port")
@dataclass(frozen=True, eq=False, repr=False)
class ThreePort(Result):
    """A three-port model. `model["S11"]` to `["S33"]` lie along `freq_hz`, and `["Gn"]` also along the drive `w_dbm`.

    Port 3 cannot be measured, so S31 is 1 and S33 is +j or -j. Where the trajectory is straight, S33 cannot be told
    from 0 and |S23| is 1 instead. `at()` gives the limits and the stray states. `held_out_nmse_db` is the error on
    states that were left out of the fit, and `validation` has the details.
    """

    fits: tuple[ThreePortFit, ...]
    name: str = "three-port"
    held_out_nmse_db: dict[str, float] = field(default_factory=dict)
    reference: Reference = field(default_factory=Reference)
    validation: Validation | None = None

    family = "Three-port model"

    _headline = (("S21", "db"), ("S11", "db"))

    @property
    def fundamentals(self) -> Real:
        return np.array([fit.freq_hz for fit in self.fits])

    def at(self, freq_hz: float | None = None) -> ThreePortFit:
        """The fit at one fundamental, which may be left out if there is only one."""
        return self.fits[self.fundamentals.tolist().index(protocol.fundamental(self, freq_hz))]

    def _fields(self) -> dict[str, Quantity]:
        return {
            f"{fit.freq_hz} {place}": one
            for fit in self.fits
            for place, one in enumerate(self.device(fit.freq_hz).parameters)
        }

    def _make_groups(self) -> Iterator[Quantity]:
        # Gn comes first, since the table takes the order of its columns from the group that has every coordinate.
        curves = stack([fit.reflection(fit.curve_dbm) for fit in self.fits], "freq_hz", self.fundamentals.tolist())
        drives = ("freq_hz", "point"), np.array([fit.curve_dbm for fit in self.fits])
        yield named_group(curves.transpose("freq_hz", "point").assign_coords(w_dbm=drives), [], ["Gn"])
        each = [apply(_coefficients, fit.sign, fit.parameters, mixes=["term"], returns=["name"]) for fit in self.fits]
        yield named_group(stack(each, "freq_hz", self.fundamentals.tolist()), ["name"], NAMES)

    def device(self, freq_hz: float) -> protocol.Device:
        fit = self.at(freq_hz)
        parameters, diagnostics = (fit.parameters, fit.top), partial(_diagnostics, fit)
        if (dc := fit.currents) is None:
            return protocol.Device(parameters, _Evaluator(fit.spline, None, False), diagnostics, 1, 2, ())
        bind, supplies = _Evaluator(fit.spline, Spline(dc.knots), dc.by_load), dc.v_dc.coords["supply"].values.tolist()
        return protocol.Device((*parameters, dc.coefficients, dc.v_dc), bind, diagnostics, 1, 2, tuple(supplies))

    def scatter(self, freq_hz: float, a: Complex) -> Real:
        """The standard deviation (state, output) of a new reading about the model, besides its declared noise."""
        fit = self.at(freq_hz)
        if fit.unexplained is None:
            return np.zeros((len(a), 4 + len(self.device(freq_hz).supplies)))
        known = fit.states.sel(column="w_dbm").values[fit.states.sel(column="status").values == USED]
        drive, order = dbm(equations.internal_wave(fit.parameters.nominal.values, a[:, 0])), np.argsort(known)
        return np.column_stack([np.interp(drive, known[order], one) for one in fit.unexplained.values[order].T])

    def predict(self, incident: Waves) -> Waves:
        """The scattered fundamentals and DC readings that the model gives for these states' incident fundamentals."""
        if len(incident.harmonics) > 1 and incident.harmonics[0] == 1:
            incident = replace(incident, a=incident.a.isel(harmonic=[0]), b=incident.b.isel(harmonic=[0]))
        return protocol.predict(self, incident)

    def gain_contours(self, drive_dbm: float, gain_db: float, freq_hz: float) -> list[Complex]:
        """The fitted stretches of the contours of one gain. See `protocol.HasGainContours`."""
        contours = self.contours(drive_dbm, gain_db=gain_db, freq_hz=freq_hz, points=241)
        return [line for contour in contours for line in contour.fitted_lines()]

    def contours(
        self,
        drive_dbm: float,
        *,
        pout_dbm: float | Sequence[float] | None = None,
        gain_db: float | Sequence[float] | None = None,
        freq_hz: float | None = None,
        points: int = 121,
    ) -> list[Contour]:
        """Nominal load-pull contours, at levels of output power or of transducer gain. A level out of reach has none.

        drive_dbm: the available power of a matched source.
        """
        if (pout_dbm is None) == (gain_db is None):
            raise InputError("contours need their levels: give either pout_dbm or gain_db")
        levels = np.array(gain_db if pout_dbm is None else pout_dbm, float).ravel()
        if not np.isfinite([drive_dbm, *levels]).all() or points < 4:
            raise InputError(
                f"found a drive of {drive_dbm}, the levels {levels} and {points} points; "
                "expected finite numbers, and 4 or more points"
            )
        fit = self.at(freq_hz)
        top = fit.top.nominal.item()
        circles = Circles(fit.spline, fit.parameters.nominal.values, float(amplitude(drive_dbm)) / top)
        if (match := abs(circles.linear(np.array([circles.drive]))[1][0])) >= 1:
            raise InputError(
                f"model '{self.name}' has |S22| = {match:.3f} at {drive_dbm:g} dBm: it oscillates into some passive "
                "loads, so its contours do not close"
            )
        found, drives = [], [np.zeros(0)]
        for gain in (levels if pout_dbm is None else levels - drive_dbm).tolist():
            for gamma, level in circles.loops(10 ** (gain / 10), points):
                found.append(Contour(drive_dbm + gain, gain, gamma, level <= 1.005))
                drives.append(top * level[~found[-1].fitted])
        if len(outside := np.concatenate(drives)):
            warn(f"model '{self.name}': {_beyond_range(fit, outside)}, on parts of the contours")
        return found
