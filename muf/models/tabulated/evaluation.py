"""Evaluating a table of coefficients between and beyond its drives.

What is interpolated is each coefficient times a power of |A11| that makes it smooth in the drive, such as XF/|A11|.
These are called the gains. Beyond the table's reach they keep their last value, so the model is linear at low drive.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...engine import Array, Complex, Index, Quantity, Real, from_pairs
from ...rf.waves import phase_turns
from ..protocol import Diagnostic, Respond, Response
from ..wave_data import independent_u
from . import interpolation, smoothing
from .forms import Form, drive_exponents

_DENSE_POINTS = 48  # up to this many, one product with the whole table is quicker than picking each case's nodes
_NEWTON_STEPS = 30
_WIDE_DB = 1.4  # between closer drives, what sets two interpolations apart is noise, which the uncertainty holds
_INTERPOLATION_TOLERANCE = 0.003  # of B21


@dataclass(frozen=True, eq=False)
class Renormalisation:
    """For a form whose A21 and B21 refer to another impedance than the data's.

    to_data: (2, 2), the matrix that takes the form's (A21, B21) to the data's.
    start: (point), a value of the form's A21/|A11| amid the measured ones, from which to search.
    """

    to_data: Complex
    start: Complex


@dataclass(frozen=True, eq=False)
class Evaluator:
    """Evaluates a batch of tables of one fundamental and bias, each on its own axis of drives.

    shape: the numbers of harmonics and of ports.
    exponents: (term, output), the power of |A11| that takes each coefficient to its gain.
    stencil_size: the number of nodes of each interpolating polynomial.
    frames: (point, 3), the centre and spread of the measured loads, as `Form.columns` takes them.
    """

    form: Form
    shape: tuple[int, int]
    exponents: Index
    stencil_size: int
    smoother: smoothing.Smoother | None
    frames: Real
    renormalisation: Renormalisation | None = None

    @staticmethod
    def for_table(
        form: Form, shape: tuple[int, int], coefficients: Quantity, drive: Quantity, frames: Real | None = None
    ) -> "Evaluator":
        """Choose the stencil and the smoothing once, from the nominal table and its noise."""
        axis = drive.nominal.values
        exponents = drive_exponents(form, shape[0] * shape[1], coefficients.shape[-1])
        smoother = None
        if form.linear:
            scale = axis[:, None, None] ** exponents
            gains = coefficients.nominal.values * scale
            noise_from_drive = gains * exponents * (independent_u(drive) / axis)[:, None, None]
            noise = np.hypot(independent_u(coefficients) * scale, noise_from_drive)
            smoother = smoothing.choose(axis, gains.reshape(len(axis), -1), noise.reshape(len(axis), -1))
        if frames is None:
            frames = np.ones((len(axis), 3))
        return Evaluator(form, shape, exponents, interpolation.stencil_size(axis), smoother, frames)

    def __call__(self, coefficients: Real, axis: Real, v_dc: Real) -> Respond:
        """Bind coefficients (batch, point, term, output), drives (batch, point) and voltages (batch, point, supply)."""
        distinct, positions = np.unique(self.exponents.ravel(), return_inverse=True)
        gains = coefficients.reshape(*axis.shape, -1) * (axis[..., None] ** distinct)[..., positions]
        return partial(self._respond, self.smoother(gains) if self.smoother else gains, axis, v_dc)

    def diagnostics(self, table: Sequence[Real], a: Complex) -> list[Diagnostic]:
        """The cases of `a` (case, harmonic, port) in which an interpolation of one degree less gives another B21.

        `table` holds the nominal coefficients, drives and voltages.
        """
        axis = table[1]
        port = min(self.shape[1], 2) - 1
        steps_db = np.r_[0, 20 * np.log10(axis[1:] / axis[:-1]), 0][np.searchsorted(axis, np.abs(a[:, 0, 0]))]
        in_wide_step = steps_db > _WIDE_DB
        if self.stencil_size < 3 or not in_wide_step.any():
            return []

        def b21(stencil_size: int) -> Complex:
            respond = replace(self, stencil_size=stencil_size)(*(part[None] for part in table))
            return respond(a[None, in_wide_step]).b[0, :, 0, port]

        change = np.zeros(len(a))
        with np.errstate(all="ignore"):
            change[in_wide_step] = np.abs(b21(self.stencil_size - 1) / b21(self.stencil_size) - 1)
        sensitive = change > _INTERPOLATION_TOLERANCE
        if not sensitive.any():
            return []
        reason = (
            f"B{port + 1}1 depends by {change[sensitive].max():.1%} on how it is interpolated between drives "
            f"{steps_db[sensitive].max():.1f} dB apart, and the uncertainty does not hold that. "
            "Measure in smaller steps"
        )
        return [(sensitive, reason)]

    def _gain_factors(self, drive: Real, clipped_drive: Real) -> Real:
        """(..., term * output): the factors that take the interpolated gains back to coefficients.

        `clipped_drive` is the drive, limited to the table's reach. Below that, harmonic k falls as |A11|^k.
        """
        harmonics, ports = self.shape
        large_waves = drive[..., None] * np.minimum(drive / clipped_drive, 1)[..., None] ** np.arange(harmonics)
        other_terms = clipped_drive[..., None] ** -np.arange(self.exponents.max(initial=0) + 1.0)
        harmonic = np.arange(self.exponents.shape[1]) // (2 * ports)
        positions = np.where(self.exponents < 0, harmonic, harmonics + self.exponents)
        return np.concatenate([large_waves, other_terms], axis=-1).take(positions.ravel(), axis=-1)

    def _local_coefficients(self, gains: Real, nodes: Index, weights: Real, factors: Real) -> Real:
        """(batch, case, node or 1, term, output): the coefficients at each case's drive.

        A form that is not linear keeps a set for each node, and its values are interpolated instead, because
        coefficients between two fits may make a pole.
        """
        batch = np.arange(len(gains))[:, None, None]
        points = gains.shape[1]
        if not self.form.linear:
            local = gains[batch, nodes] * factors[..., None, :]
        elif points <= _DENSE_POINTS:
            dense_weights = np.zeros((*nodes.shape[:-1], points))
            np.put_along_axis(dense_weights, nodes, weights, axis=-1)
            local = (dense_weights @ gains * factors)[..., None, :]
        else:
            at_nodes = gains.reshape(-1, gains.shape[-1]).take(batch * points + nodes, axis=0)
            local = weights[..., None, :] @ at_nodes * factors[..., None, :]
        return local.reshape(*local.shape[:-1], *self.exponents.shape)

    def _respond(self, gains: Real, axis: Real, v_dc: Real, a: Complex) -> Response:
        wave_count = self.shape[0] * self.shape[1]
        turns = phase_turns(a, np.arange(1, a.shape[-2] + 1))
        a = a * turns.conj()
        drive = a[..., 0, 0].real
        clipped_drive = np.clip(drive, *interpolation.reach(axis))
        nodes, weights = interpolation.weights_at(axis, clipped_drive, self.stencil_size)
        coefficients = self._local_coefficients(gains, nodes, weights, self._gain_factors(drive, clipped_drive))
        frame = (weights[..., None, :] @ self.frames[nodes])[..., 0, :]
        at_drive = _AtDrive(self.form, wave_count, coefficients, weights, frame)
        if self.renormalisation:
            start = (weights * self.renormalisation.start[nodes]).sum(axis=-1) * drive
            outputs = at_drive.solve_renormalised(a, self.renormalisation.to_data, start)
        else:
            outputs = at_drive(a)
        b = from_pairs(outputs[..., : 2 * wave_count].reshape(*outputs.shape[:-1], *self.shape, 2)) * turns
        batch = np.arange(len(axis))[:, None, None]
        return Response(b, (weights[..., None] * v_dc[batch, nodes]).sum(axis=-2), outputs[..., 2 * wave_count :])


def _b21(outputs: Real) -> Complex:
    return outputs[..., 2] + 1j * outputs[..., 3]


@dataclass(frozen=True, eq=False)
class _AtDrive:
    """The outputs at each case's drive, as a function of the phase-normalised waves other than A11."""

    form: Form
    wave_count: int
    coefficients: Real
    weights: Real
    frame: Real

    def __call__(self, a: Complex) -> Real:
        columns = self.form.columns(a, self.frame)[..., None, None, :]
        values = self.form.value(columns, self.coefficients, self.wave_count)
        if self.form.linear:
            return values[..., 0, 0, :]
        return (self.weights[..., None, :] @ values[..., 0, :])[..., 0, :]

    def solve_renormalised(self, a: Complex, to_data: Complex, guess: Complex) -> Real:
        """The outputs in the data's impedance, from a form in another. Where the search fails, they are NaN.

        The form's A21 depends on B21, so Newton's method finds it from `guess`. The equation is not analytic, so its
        derivatives by the real and imaginary parts are taken separately.
        """
        trial = np.array(np.broadcast_to(a, (*guess.shape, *a.shape[-2:])))
        size = np.abs(a[..., 0, :2]).sum(axis=-1) + np.abs(guess) + 1e-30

        def outputs_at(form_a21: Complex) -> Real:
            trial[..., 0, 1] = form_a21
            return self(trial)

        def imbalance(form_a21: Complex) -> Complex:
            return to_data[0, 0] * form_a21 + to_data[0, 1] * _b21(outputs_at(form_a21)) - a[..., 0, 1]

        active: Array = np.ones(guess.shape, bool)
        for _ in range(_NEWTON_STEPS):
            error = imbalance(guess)
            by_re, by_im = ((imbalance(guess + unit * size) - error) / (1e-7 * size) for unit in (1e-7, 1e-7j))
            step = ((error.conj() * by_im).imag + 1j * (by_re.conj() * error).imag) / (by_re.conj() * by_im).imag
            guess = guess - np.where(active, step, 0)
            active = active & (np.abs(step) > 1e-8 * size)  # the next step would be below the rounding
            if not active.any():
                break
        outputs = outputs_at(np.where(active, np.nan, guess))
        b21 = to_data[1, 0] * guess + to_data[1, 1] * _b21(outputs)
        outputs[..., 2], outputs[..., 3] = b21.real, b21.imag
        return outputs
