"""Evaluating a table of coefficients between and beyond its drives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...engine import Array, Complex, Index, Quantity, Real, from_pairs
from ...rf.waves import phase_turns
from ..protocol import Respond, Response
from ..wave_data import independent_u
from . import interpolation, smoothing
from .forms import Form, exponents

_DENSE_POINTS = 48  # up to this many, one product with the whole table is quicker than picking each case's nodes
_NEWTON_STEPS = 30
_WIDE_DB = 1.4  # between closer drives, what sets two interpolations apart is noise, which the uncertainty holds
_UNSURE = 0.003  # of B21

Between = Callable[[Complex], list[tuple[Array, str]]]


@dataclass(frozen=True, eq=False)
class Renormalised:
    """The form uses other waves at port 2's fundamental: `inverse` (2, 2) takes those (a, b) to the data's own.

    `start` (point) is a value of the form's A21/|A11| amid the measured ones.
    """

    inverse: Complex
    start: Complex


@dataclass(frozen=True, eq=False)
class Evaluator:
    """Evaluates each table of a batch on its own axis. `size` is the number of nodes of the interpolation."""

    form: Form
    shape: tuple[int, int]  # harmonics and ports
    exponents: Index
    size: int
    smoother: smoothing.Smoother | None
    frames: Real
    renormalised: Renormalised | None

    @staticmethod
    def of(
        form: Form,
        shape: tuple[int, int],
        coefficients: Quantity,
        drive: Quantity,
        frames: Real | None = None,
        renormalised: Renormalised | None = None,
    ) -> "Evaluator":
        """Make the choices that the nominal table, of one fundamental and bias, settles."""
        axis = drive.nominal.values
        powers = exponents(form, shape[0] * shape[1], coefficients.shape[-1])
        scale = axis[:, None, None] ** powers
        gains = coefficients.nominal.values * scale
        by_drive = gains * powers * (independent_u(drive) / axis)[:, None, None]
        noise = np.hypot(independent_u(coefficients) * scale, by_drive)
        smoother = smoothing.choose(axis, *(one.reshape(len(axis), -1) for one in (gains, noise)))
        frames = np.ones((len(axis), 3)) if frames is None else frames
        size = interpolation.stencil_size(axis)
        return Evaluator(form, shape, powers, size, smoother if form.linear else None, frames, renormalised)

    def __call__(self, coefficients: Real, axis: Real, v_dc: Real) -> Respond:
        powers, places = np.unique(self.exponents.ravel(), return_inverse=True)
        columns = coefficients.reshape(*axis.shape, -1) * (axis[..., None] ** powers)[..., places]
        return partial(self._respond, self.smoother(columns) if self.smoother else columns, axis, v_dc)

    def diagnostics(self, parameters: tuple[Quantity, ...], a: Complex) -> list[tuple[Array, str]]:
        """The cases (case, harmonic, port) at which an interpolation of one degree less gives another B21."""
        table, drive = [one.nominal.values[None] for one in parameters], np.abs(a[:, 0, 0])
        axis, port = table[1][0], min(self.shape[1], 2) - 1
        steps = np.r_[0, 20 * np.log10(axis[1:] / axis[:-1]), 0][np.searchsorted(axis, drive)]
        if self.size < 3 or not (wide := steps > _WIDE_DB).any():
            return []
        change, both = np.zeros(len(a)), (self, replace(self, size=self.size - 1))
        with np.errstate(all="ignore"):
            own, other = (one(*table)(a[None, wide]).b[0, :, 0, port] for one in both)
            change[wide] = np.abs(other / own - 1)
        if not (unsure := change > _UNSURE).any():
            return []
        doubt = (
            f"B{port + 1}1 depends by {change[unsure].max():.1%} on how it is interpolated between drives "
            f"{steps[unsure].max():.1f} dB apart, and the uncertainty does not hold that. Measure in smaller steps"
        )
        return [(unsure, doubt)]

    def _factors(self, drive: Real, held: Real) -> Real:
        """(..., term * output): what takes the interpolated values back to coefficients.

        Beyond the table the gain is held, and below it harmonic k falls as |A11|^k.
        """
        harmonics, ports = self.shape
        large = drive[..., None] * np.minimum(drive / held, 1)[..., None] ** np.arange(harmonics)
        others = held[..., None] ** -np.arange(self.exponents.max(initial=0) + 1.0)
        harmonic = np.arange(self.exponents.shape[1]) // (2 * ports)
        places = np.where(self.exponents < 0, harmonic, harmonics + self.exponents)
        return np.concatenate([large, others], axis=-1).take(places.ravel(), axis=-1)

    def _respond(self, columns: Real, axis: Real, v_dc: Real, a: Complex) -> Response:
        waves = self.shape[0] * self.shape[1]
        turns = phase_turns(a, np.arange(1, a.shape[-2] + 1))
        a = a * turns.conj()
        drive = a[..., 0, 0].real
        held = np.clip(drive, *interpolation.reach(axis))
        nodes, weights = interpolation.weights_at(axis, held, self.size)
        batch, factors = np.arange(len(axis))[:, None, None], self._factors(drive, held)
        if not self.form.linear:  # its values are interpolated, since coefficients between two fits may make a pole
            local = columns[batch, nodes] * factors[..., None, :]
        elif axis.shape[-1] <= _DENSE_POINTS:
            dense = np.zeros((*nodes.shape[:-1], axis.shape[-1]))
            np.put_along_axis(dense, nodes, weights, axis=-1)
            local = (dense @ columns * factors)[..., None, :]
        else:
            near = columns.reshape(-1, columns.shape[-1]).take(batch * axis.shape[-1] + nodes, axis=0)
            local = weights[..., None, :] @ near * factors[..., None, :]
        local = local.reshape(*local.shape[:-1], *self.exponents.shape)
        frame = (weights[..., None, :] @ self.frames[nodes])[..., 0, :]
        at_drive = _AtDrive(self.form, waves, local, weights, frame)
        if self.renormalised:
            start = (weights * self.renormalised.start[nodes]).sum(axis=-1) * drive
            outputs = at_drive.renormalised(a, self.renormalised.inverse, start)
        else:
            outputs = at_drive(a)
        b = from_pairs(outputs[..., : 2 * waves].reshape(*outputs.shape[:-1], *self.shape, 2)) * turns
        return Response(b, (weights[..., None] * v_dc[batch, nodes]).sum(axis=-2), outputs[..., 2 * waves :])


@dataclass(frozen=True, eq=False)
class _AtDrive:
    """The outputs as a function of the waves other than A11."""

    form: Form
    waves: int
    local: Real
    weights: Real
    frame: Real

    def __call__(self, a: Complex) -> Real:
        values = self.form.value(self.form.columns(a, self.frame)[..., None, None, :], self.local, self.waves)
        return values[..., 0, 0, :] if self.form.linear else (self.weights[..., None, :] @ values[..., 0, :])[..., 0, :]

    def renormalised(self, a: Complex, inverse: Complex, guess: Complex) -> Real:
        """The form's own A21 depends on B21, so Newton's method finds it. Where it fails, the outputs are NaN."""
        trial = np.array(np.broadcast_to(a, (*guess.shape, *a.shape[-2:])))
        size = np.abs(a[..., 0, :2]).sum(axis=-1) + np.abs(guess) + 1e-30

        def imbalance(own: Complex) -> tuple[Complex, Real]:
            trial[..., 0, 1] = own
            found = self(trial)
            return inverse[0, 0] * own + inverse[0, 1] * (found[..., 2] + 1j * found[..., 3]) - a[..., 0, 1], found

        active: Array = np.ones(guess.shape, bool)
        for _ in range(_NEWTON_STEPS):
            error = imbalance(guess)[0]
            by_re, by_im = ((imbalance(guess + unit * size)[0] - error) / (1e-7 * size) for unit in (1e-7, 1e-7j))
            step = ((error.conj() * by_im).imag + 1j * (by_re.conj() * error).imag) / (by_re.conj() * by_im).imag
            guess = guess - np.where(active, step, 0)
            active = active & (np.abs(step) > 1e-8 * size)  # the next step would be below the rounding
            if not active.any():
                break
        outputs = imbalance(np.where(active, np.nan, guess))[1]
        b21 = inverse[1, 0] * guess + inverse[1, 1] * (outputs[..., 2] + 1j * outputs[..., 3])
        outputs[..., 2], outputs[..., 3] = b21.real, b21.imag
        return outputs
