"""Choosing the terms of a Cardiff model: those that the data can fix, up to the order that is significant."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....engine import Index, InputError, Real, warn
from .. import regression
from ..forms import Polynomial, monomials
from ..measurements import Measurements

_HIGHEST_ORDER, _MOST_TERMS = 7, 60  # of the automatic choice


def _whole_form(data: Measurements, inputs: tuple[str, ...], order: int, cross_products: bool) -> Polynomial:
    return Polynomial(inputs, monomials(len(inputs), order, cross_products), data.follow_drive(inputs))


def _determined_form(
    data: Measurements, inputs: tuple[str, ...], order: int, cross_products: bool
) -> Polynomial | None:
    """The form of this order, or None if the data do not fix it.

    With exactly 2 order phases on a ring, n = order aliases onto its conjugate. Such terms are left out if need be.
    """
    whole = _whole_form(data, inputs, order, cross_products)
    may_alias = [term for term in whole.terms if (order, order) in term] if order > 2 else []
    for dropped in ([], *([term] for term in may_alias), may_alias):
        form = replace(whole, terms=tuple(term for term in whole.terms if term not in dropped))
        if data.undetermined_point(form) is None:
            return form
    return None


def _refusal(data: Measurements, inputs: tuple[str, ...], order: int, cross_products: bool) -> InputError:
    """The error that says what to measure for this order, and which lower order the data do fix."""
    form = _whole_form(data, inputs, order, cross_products)
    swept = " and of ".join(inputs)
    if len(inputs) > 1 and cross_products:
        swept += ", swept together"
    reason = (
        f"its {len(form.by_column)} terms cannot be told apart. Measure at least {order // 2 + 1} ring(s) of {swept}, "
        f"with {2 * order + 1} or more phases on each"
    )
    for lower_order in range(order - 1, 0, -1):
        if _determined_form(data, inputs, lower_order, cross_products):
            reason += f", or set order = {lower_order}"
            break
    return data.refusal(f"a Cardiff model of order {order}", data.undetermined_point(form) or 0, reason)


class _Trial(NamedTuple):
    """How well one order fits B21."""

    residual_nmse: Real  # (point)
    dof: Index  # (point)
    held_out_nmse: float

    def improves_on(self, lower: "_Trial") -> bool:
        """Whether it is clearly better than a lower order, both on left-out states and by an F test at some drive."""
        from scipy import special

        extra_terms = lower.dof - self.dof
        if not self.held_out_nmse < 0.9 * lower.held_out_nmse or (extra_terms <= 0).any():
            return False
        f_ratio = np.maximum(lower.residual_nmse / self.residual_nmse - 1, 0) * self.dof / extra_terms
        return bool(special.fdtrc(extra_terms, self.dof, f_ratio).min() < 1e-3 / len(f_ratio))


def _significant_order(data: Measurements, inputs: tuple[str, ...], cross_products: bool) -> int:
    """The lowest order that no higher one improves on."""
    most_terms = min(_MOST_TERMS, data.points.counts.min() / 1.5)
    trials = []
    for order in range(1, _HIGHEST_ORDER + 1):
        form = _determined_form(data, inputs, order, cross_products)
        if form is None and order <= 2:  # a straight line through one ring would pass for a load-dependent model
            raise _refusal(data, inputs, order, cross_products)
        if form is None or (order > 2 and len(form.by_column) > most_terms):
            break
        fit = regression.fit_nominal(data, form)
        squares, power = ((values[..., 2:4] ** 2).sum(axis=(1, 2)) for values in (fit.residuals, fit.outputs))
        residual_nmse = np.maximum(squares / np.maximum(power, 1e-300), 1e-22)
        trials.append(_Trial(residual_nmse, 2 * (data.points.counts - len(form.by_column)), fit.held_out_error()[1]))
    return next(
        order
        for order, trial in enumerate(trials, start=1)
        if not any(higher.improves_on(trial) for higher in trials[order:])
    )


def choose_form(data: Measurements, inputs: tuple[str, ...], order: int | None, cross_products: bool) -> Polynomial:
    """The form of the order that was asked for, with a warning of terms left out, or else of the significant order."""
    chosen_order = _significant_order(data, inputs, cross_products) if order is None else int(order)
    form = _determined_form(data, inputs, chosen_order, cross_products)
    if form is None:
        raise _refusal(data, inputs, chosen_order, cross_products)
    if order is not None:
        for term in sorted(set(monomials(len(inputs), chosen_order, cross_products)) - set(form.terms)):
            aliased = next(wave for wave, (m, _) in zip(inputs, term, strict=True) if m)
            warn(
                f"{aliased} has too few phases to tell n = {chosen_order} from n = -{chosen_order}, so those two terms "
                f"are left out; measure {2 * chosen_order + 1} or more to have them"
            )
    return form
