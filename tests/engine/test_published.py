"""The worked examples of JCGM 100, 101 and 102, and agreement with GTC."""

import GTC
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx  # noqa: PT013

import muf
from muf.cli.verify.known_answers import CASES
from muf.cli.verify.self_test import run_case


@pytest.mark.parametrize("title", [title for title in CASES if title.startswith("JCGM")])
def test_worked_examples(title):
    checks = run_case(CASES[title])
    assert len(checks) >= 4 and [check for check in checks if not check.passed] == []


REAL = {
    "rational": lambda m, a, b: (a - 2 * b) / (1 + a * b),
    "powers": lambda m, a, b: a**b + 2**a + b**3,
    "roots": lambda m, a, b: m.sqrt(a) * m.log(b) + m.log10(a) * m.exp(-b),
    "circular": lambda m, a, b: m.sin(a) * m.cos(b) + m.tan(a) + m.asin(a) * m.atan(b),
    "hyperbolic": lambda m, a, b: m.sinh(a) / m.cosh(b) + m.tanh(a * b),
}


@pytest.mark.parametrize("lifted", [False, True], ids=["arithmetic", "propagate"])
@pytest.mark.parametrize("model", REAL.values(), ids=REAL)
def test_real_models_agree_with_gtc(model, lifted):
    a, b = muf.normal("a", 0.7, 0.02, dof=4), muf.normal("b", 1.9, 0.05, dof=11)
    their_a = GTC.ureal(0.7, 0.02, 4)
    ours = muf.propagate(lambda a, b: model(np, a, b))(a, b) if lifted else model(np, a, b)
    theirs = model(GTC, their_a, GTC.ureal(1.9, 0.05, 11))
    assert (ours.nominal.item(), ours.u().item(), ours.dof().item()) == approx((theirs.x, theirs.u, theirs.df), 1e-7)
    assert muf.correlation(ours, a).item() == approx(GTC.get_correlation(theirs, their_a), abs=1e-7)
    assert (ours.interval(0.95)[1] - ours.nominal).item() == approx(GTC.reporting.k_factor(theirs.df) * theirs.u)


@pytest.mark.parametrize("lifted", [False, True], ids=["arithmetic", "propagate"])
@pytest.mark.parametrize("model", REAL.values(), ids=REAL)
def test_complex_models_agree_with_gtc(model, lifted):
    matrix = 1e-4 * np.array([[4, 1.5], [1.5, 2]])
    a, b = muf.from_covariance("a", 0.3 - 0.4j, matrix), muf.normal("b", -0.8 + 0.6j, 0.03)
    ours = muf.propagate(lambda a, b: model(np, a, b))(a, b) if lifted else model(np, a, b)
    theirs = model(GTC, GTC.ucomplex(0.3 - 0.4j, tuple(matrix.ravel())), GTC.ucomplex(-0.8 + 0.6j, 0.03))
    assert ours.nominal.item() == approx(theirs.x)
    assert_allclose(muf.covariance(ours).values.ravel(), theirs.v, rtol=1e-6)
    assert abs(ours).u().item() == approx(GTC.magnitude(theirs).u)
    assert np.angle(ours).u().item() == approx(GTC.phase(theirs).u)


def test_complex_repeats_agree_with_gtc():
    readings = [0.21 + 0.33j, 0.24 + 0.31j, 0.19 + 0.36j, 0.22 + 0.30j, 0.25 + 0.32j]
    z, their_z = muf.from_repeats("z", readings), GTC.type_a.estimate(readings)
    assert_allclose(muf.covariance(z).values.ravel(), their_z.v)
    ours, theirs = abs(z) * muf.normal("k", 2, 0.03, dof=7), GTC.magnitude(their_z) * GTC.ureal(2, 0.03, 7)
    assert (ours.u().item(), ours.dof().item()) == approx((theirs.u, theirs.df))
