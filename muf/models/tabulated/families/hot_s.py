"""Hot S-parameters: the fundamental alone, with B = XF + XS A21, then XT conj(A21), then the terms of second order."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ....engine import InputError, Quantity, Real, stored_as, suggestion
from ....rf.waves import Waves
from ...wave_data import check_waves, select
from .. import regression
from ..forms import Quadratic, as_channels, as_outputs, monomials
from ..load_model import LoadModel, fitted_fields
from ..measurements import SMALL_TONE, Measurements
from ..operating_points import Labels

FORMS = ("classic", "extended", "quadratic")


@stored_as("classic hot-s form")
@dataclass(frozen=True, eq=False)
class Classic(Quadratic):
    """No wave depends on conj(A21). A current is real, so it has to."""

    def groups(self, model: LoadModel) -> Iterator[Quantity]:
        for group in super().groups(model):
            yield group.isel(quantity=[not name.startswith("XT") for name in group.coords["quantity"].values])


def _classic_gain(columns: Real) -> np.ndarray:
    """(..., term, member): a straight line in complex A21, as coefficients of 1, Re A21 and Im A21."""
    one, a = columns[..., 0], columns[..., 1] + 1j * columns[..., 2]
    count = one.sum(axis=-1, keepdims=True)
    mean = a.sum(axis=-1, keepdims=True) / count
    centred = a - mean * one
    slope = centred.conj() / (np.abs(centred) ** 2).sum(axis=-1, keepdims=True)
    return np.stack([one / count - mean * slope, slope, 1j * slope], axis=-2)


def _solve_classic(plain: regression.Solver, waves: int, columns: Real, outputs: Real) -> Real:
    found = as_outputs(_classic_gain(columns) @ as_channels(outputs, waves), waves)
    found[..., 2 * waves :] = plain.solve(columns, outputs)[..., 2 * waves :]
    return found


def _classic(waves: int, columns: Real, outputs: Real) -> regression.Solver:
    plain = regression.least_squares(columns, outputs)
    gains = [_classic_gain(columns)] * waves + [plain.gain[:, 0]] * (outputs.shape[-1] - 2 * waves)
    return regression.Solver(partial(_solve_classic, plain, waves), np.stack(gains, axis=1), plain.jacobian)


def fit_hot_s(
    waves: Waves, *, form: str = "extended", group_by: Labels = None, bias_by: Labels = None, name: str = "hot-s"
) -> LoadModel:
    """Fit hot S-parameters to the fundamental of corrected waves, in which A21 was varied at each drive.

    form: "classic" (A21), "extended" (and its conjugate) or "quadratic" (and their products).
    """
    if form not in FORMS:
        raise InputError(f"unknown form '{form}'; {suggestion(str(form), FORMS)}")
    check_waves(waves)
    data = Measurements.of(select(waves, harmonic=slice(1)), group_by, bias_by, 3)
    family, inputs = f"{form} hot S-parameters", ("A21",)
    data.check_moves(inputs, family, SMALL_TONE)
    terms = monomials(1, 2 if form == "quadratic" else 1)
    chosen = (Classic if form == "classic" else Quadratic)(inputs, terms, data.following(inputs))
    remedy = "its loads lie on one line. Measure A21 at three or more phases"
    if form == "quadratic":
        remedy = (
            "|A21|^2 cannot be told from the constant term, or the phases are too few. "
            "Measure a second ring or the centre, and five or more phases"
        )
    data.check_determined(chosen, family, remedy)
    solver = partial(_classic, data.count) if form == "classic" else regression.least_squares
    title = f"Hot S-parameters ({form})"
    return LoadModel(**fitted_fields(name, title, regression.fit_nominal(data, chosen, solver)))
