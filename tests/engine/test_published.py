"""The worked examples of JCGM 100, 101 and 102, and agreement with GTC."""

import GTC
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx  # noqa: PT013

import muf


def end_gauge(ls, d, da, theta, alpha, dtheta):
    return ls + d - ls * (da * theta + alpha * dtheta)


@pytest.mark.parametrize("model", [end_gauge, muf.propagate(end_gauge)], ids=["arithmetic", "propagate"])
def test_jcgm_100_h1_end_gauge(model):
    length = model(
        muf.normal("ls", 50000623, 25, dof=18),
        muf.normal("d0", 215, 5.8, dof=24) + muf.normal("d1", 0, 3.9, dof=5) + muf.normal("d2", 0, 6.7, dof=8),
        muf.rectangular("da", 0, 1e-6, dof=50),
        muf.normal("theta", -0.1, 0.2) + muf.arcsine("cycle", 0, 0.5),
        muf.rectangular("alpha", 11.5e-6, 2e-6),
        muf.rectangular("dtheta", 0, 0.05, dof=2),
    )
    assert length.nominal.item() == approx(50000838, abs=1e-6)
    assert length.u().item() == approx(31.664, abs=5e-4)
    assert length.dof().item() == approx(16.75, abs=5e-3)
    assert length.budget()["dtheta"].item() == approx(50000623 * 11.5e-6 * 0.05 / np.sqrt(3), rel=1e-7)


@pytest.mark.parametrize("grouped", [True, False], ids=["group", "one array"])
def test_jcgm_100_h2_simultaneous_repeats(grouped):
    readings = {
        "V": [5.007, 4.994, 5.005, 4.990, 4.999],
        "I": [19.663e-3, 19.639e-3, 19.640e-3, 19.685e-3, 19.678e-3],
        "phi": [1.0456, 1.0438, 1.0468, 1.0428, 1.0433],
    }
    if grouped:
        v, i, phi = (muf.from_repeats(name, values, group="H.2") for name, values in readings.items())
    else:
        v, i, phi = muf.from_repeats("H.2", np.transpose(list(readings.values())))
    results = muf.stack([v / i * np.cos(phi), v / i * np.sin(phi), v / i], "result")
    assert_allclose(results.nominal, [127.732, 219.847, 254.260], atol=5e-4, rtol=0)
    assert_allclose(results.u(), [0.0711, 0.2956, 0.2363], atol=5e-5, rtol=0)
    assert_allclose(results.dof(), 4)
    assert_allclose(muf.correlation(results).values[np.triu_indices(3, 1)], [-0.588, -0.485, 0.993], atol=5e-4, rtol=0)


def test_jcgm_100_h3_thermometer():
    t = np.array([21.521, 22.012, 22.512, 23.003, 23.507, 23.999, 24.513, 25.002, 25.503, 26.010, 26.511])
    b = [-0.171, -0.169, -0.166, -0.159, -0.164, -0.165, -0.156, -0.157, -0.159, -0.161, -0.160]
    y1, y2 = muf.least_squares("thermometer", np.stack([np.ones(11), t - 20], axis=1), b)
    at_30 = y1 + y2 * 10
    assert [f"{one}" for one in (y1, y2, at_30)] == ["-0.1712(29)", "0.00218(67)", "-0.1494(41)"]
    assert muf.correlation(y1, y2).item() == approx(-0.930, abs=5e-4)
    assert at_30.dof().item() == approx(9)


@pytest.mark.parametrize(
    ("x1", "mean", "u", "shortest", "u_linear"),
    [(0, 50, 50, (0, 149.8), 0), (0.010, 150, 111.8, (0, 366.0), 100), (0.050, 2550, 502.5, (1593.6, 3548.6), 500)],
)
def test_jcgm_101_comparison_loss(x1, mean, u, shortest, u_linear):
    with muf.settings(samples=1_000_000, seed=1):
        y = 1e6 * muf.propagate(lambda a, b: a**2 + b**2)(muf.normal("x1", x1, 0.005), muf.normal("x2", 0, 0.005))
    assert y.u().item() == approx(u_linear, abs=1e-5)
    assert_allclose(y.interval(0.95), 1e6 * x1**2 + np.array([-1.96, 1.96]) * u_linear, atol=0.02, rtol=0)
    # Four standard errors; the ends of a shortest interval converge only as the cube root of the samples.
    assert y.mc_mean().item() == approx(mean, abs=0.004 * u)
    assert y.u("monte-carlo").item() == approx(u, rel=0.006)
    low, high = (end.item() for end in y.interval(0.95, "monte-carlo", shortest=True))
    assert (low, high) == approx(shortest, abs=0.04 * u)
    assert high - low == approx(shortest[1] - shortest[0], abs=0.02 * u)


@pytest.mark.parametrize(
    ("x1", "r", "radius", "theta", "u_radius", "u_theta"),
    [
        (0.001, 0, 0.013, 0, 0.007, 1.744),
        (0.010, 0, 0.015, 0, 0.008, 1.117),
        (0.001, 0.9, 0.012, -0.556, 0.008, 1.599),
        (0.010, 0.9, 0.015, -0.343, 0.008, 0.903),
    ],
)
def test_jcgm_102_cartesian_to_polar(x1, r, radius, theta, u_radius, u_theta):
    with muf.settings(samples=400_000):
        z = muf.from_covariance("z", complex(x1), 1e-4 * np.array([[1, r], [r, 1]]))
    size, phase = abs(z), np.angle(z)
    assert (size.mc_mean().item(), size.u("monte-carlo").item()) == approx((radius, u_radius), abs=5.5e-4)
    assert phase.mc_mean().item() == approx(theta, abs=0.011)
    assert phase.u("monte-carlo").item() == approx(u_theta, abs=0.006)
    assert (size.u().item(), phase.u().item()) == approx((0.01, 0.01 / x1))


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
