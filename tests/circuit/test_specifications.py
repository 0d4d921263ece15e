"""Probabilities of conformity, against closed forms. A chain of attenuators has a gain that is linear in its inputs."""

import numpy as np
import pytest
from scipy import stats

import muf
from muf import Limit, Part


def pads(samples, dof=np.inf, **options):
    """The gain is -13 dB, with a standard uncertainty of 0.5 dB."""
    with muf.settings(samples=samples, seed=3):
        parts = {
            "A": Part("attenuator", "in", "a", db=muf.normal("A", 10, 0.4, origin="first", dof=dof)),
            "B": Part("attenuator", "a", "out", db=muf.normal("B", 3, 0.3, origin="second")),
        }
    return muf.simulate(parts, [-10, 0], freq_hz=1e9, **options)


def by_limit(verdict):
    return verdict.probabilities().set_index("limit")


@pytest.fixture(scope="module")
def circuit():
    return pads(5000)


def test_probabilities_are_those_of_the_normal_distribution(circuit):
    limits = {"gain": Limit("gain_db", min=-13.5, max=-12.2), "power": Limit("pout_dbm", min=-23.25)}
    verdict, cdf = by_limit(muf.conformity(circuit, limits)), stats.norm.cdf
    expected = [cdf(1), cdf(1.6), cdf(0.5), cdf(1.6) - cdf(-0.5)]  # the limits are fully correlated
    assert list(verdict.index) == ["gain.min", "gain.max", "power.min", "all"]
    assert (abs(verdict["probability"] - expected) < 3 * verdict["u"]).all()
    np.testing.assert_allclose(verdict["first_order"][:3], expected[:3], rtol=1e-6)
    exact = stats.binomtest(round(verdict["probability"]["all"] * 5000), 5000).proportion_ci(0.95)
    assert (verdict["low"]["all"], verdict["high"]["all"]) == pytest.approx(exact)


def test_with_no_samples_the_joint_probability_only_has_bounds():
    verdict = by_limit(muf.conformity(pads(0), {"gain": Limit("gain_db", min=-13.5, max=-12.2)}))
    assert verdict["probability"]["gain.min"] == pytest.approx(stats.norm.cdf(1))
    assert np.isnan(verdict["probability"]["all"])
    assert verdict["low"]["all"] == pytest.approx(stats.norm.cdf(1.6) - stats.norm.cdf(-1))
    assert verdict["high"]["all"] == pytest.approx(stats.norm.cdf(1))


def test_few_degrees_of_freedom_lower_the_probability():
    verdict = by_limit(muf.conformity(pads(5000, dof=2), {"gain": Limit("gain_db", min=-14)})).loc["gain.min"]
    expected = stats.t.cdf(2, 2 * (0.5 / 0.4) ** 4)
    assert verdict["first_order"] == pytest.approx(expected, rel=1e-5)
    assert abs(verdict["probability"] - expected) < 3 * verdict["u"] < stats.norm.cdf(2) - expected


def test_certainty_still_has_a_sampling_error(circuit):
    verdict = by_limit(muf.conformity(circuit, {"easy": Limit("gain_db", max=0)})).loc["all"]
    assert (verdict["probability"], verdict["low"], verdict["high"]) == pytest.approx((1, 0.025 ** (1 / 5000), 1))


def test_the_origins_say_what_to_improve(circuit):
    verdict = muf.conformity(circuit, {"gain": Limit("gain_db", min=-13.5)}).origins()
    assert list(verdict["origin"]) == ["first", "second"]
    np.testing.assert_allclose(verdict["share"], [0.64, 0.36], rtol=1e-5)
    np.testing.assert_allclose(verdict["without"], stats.norm.cdf([0.5 / 0.3, 0.5 / 0.4]), rtol=1e-5)


def test_each_sample_is_judged_at_its_own_worst_frequency():
    with muf.settings(samples=500):
        coil = muf.normal("L", 1e-7, 2e-9)
    farad, hertz = 1 / (2e9 * np.pi) ** 2 / 1e-7, np.array([0.98e9, 1e9, 1.02e9])
    parts = {"L": Part("inductor", "in", "a", value=coil), "C": Part("capacitor", "a", "out", value=farad)}
    with pytest.warns(muf.MufWarning, match=r"return_loss_db is at a null.*\(1 GHz\)"):
        verdict = muf.conformity(muf.simulate(parts, 0, freq_hz=hertz), {"flat": Limit("gain_db", min=-0.5)})
    x = 2 * np.pi * hertz * coil.samples.values[:, None] - 1 / (2 * np.pi * hertz * farad)
    worst, rows = (-10 * np.log10(1 + (x / 100) ** 2)).min(axis=1), verdict.samples()
    np.testing.assert_allclose(rows["flat.min"], worst, rtol=1e-9)
    assert list(rows["conforms"]) == list(worst >= -0.5)
    assert 0.2 < by_limit(verdict)["probability"]["all"] == rows["conforms"].mean() < 0.8


def test_loads_and_swept_values_have_probabilities_of_their_own():
    circuit = pads(0, loads={"good": 0, "poor": 0.5}, sweep={"B.db": [1.5, 3]})
    limits = {
        "gain": Limit("gain_db", min=-13.5),
        "wave": Limit("B21", max=-42, part="db", at={"load": "good", "drive_dbm": 0}),
    }
    verdict = muf.conformity(circuit, limits).probabilities().set_index(["limit", "B.db", "load"])["probability"]
    assert verdict["gain.min", 3, "poor"] == pytest.approx(stats.norm.cdf((0.5 + 10 * np.log10(0.75)) / 0.5))
    assert verdict["gain.min", 1.5, "good"] == pytest.approx(stats.norm.cdf(2 / np.hypot(0.4, 0.15)))
    assert verdict["wave.max", 3, "poor"] == verdict["wave.max", 3, "good"] == pytest.approx(stats.norm.cdf(2))


def test_a_sample_with_no_result_does_not_conform():
    with muf.settings(samples=500):
        square = muf.normal("square", 1, 1)
    circuit = muf.simulate({"A": Part("attenuator", "in", "out", db=np.sqrt(square))}, 0, freq_hz=1e9)
    verdict, lost = muf.conformity(circuit, {"gain": Limit("gain_db", max=0)}), square.samples.values < 0
    assert list(verdict.samples()["failed"]) == list(lost)
    assert by_limit(verdict)["probability"]["all"] == pytest.approx(1 - lost.mean())
    with pytest.warns(muf.MufWarning) as caught:
        verdict.table()
    assert any(f"{lost.sum()} samples have no result, and count as not" in str(warning.message) for warning in caught)


def test_a_limit_on_a_phase_is_not_fooled_by_the_wrap():
    """The phase runs from -170 to -190 degrees, which is also +170."""
    with muf.settings(samples=0):
        parts = {"T": Part("line", "in", "out", degrees=muf.normal("T", 180, 1), freq_hz=1e9)}
    circuit = muf.simulate(parts, 0, freq_hz=[17e9 / 18, 19e9 / 18])
    for low, high in ((-195, -165), (165, 195)):
        verdict = muf.conformity(circuit, {"phase": Limit("B21", low, high, part="deg")})
        assert verdict.worst.nominal.values.ravel() == pytest.approx([low + 5, high - 5])


def test_an_exact_circuit_passes_or_fails():
    circuit = muf.simulate({"A": Part("attenuator", "in", "out", db=3)}, 0, freq_hz=1e9)
    verdict = muf.conformity(circuit, {"gain": Limit("gain_db", -2.5, 0)})
    assert list(verdict.probabilities()["probability"]) == [0, 1, 0]
    assert verdict.origins().empty and len(verdict.table()) == 5


def test_any_result_can_be_judged_and_saved(tmp_path):
    with muf.settings(samples=200):
        s = muf.normal("S", np.full((3, 1, 1), 0.1 + 0j), 0.01)
    verdict = muf.conformity(muf.SParameters.from_arrays([1e9, 2e9, 3e9], s), {"m": Limit("S11", max=-19, part="db")})
    assert by_limit(verdict)["probability"]["all"] == (abs(s.samples.values).max(axis=1) < 10**-0.95).mean()
    muf.save(verdict, tmp_path / "yield.nc")
    assert muf.load(tmp_path / "yield.nc").probabilities().equals(verdict.probabilities())


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (Limit("gain", min=1), "did you mean 'gain_db'"),
        (Limit("gain_db"), "expected one or both"),
        (Limit("gain_db", 2, 1), "in order"),
        (Limit("gain_db", "3 dB"), "expected one or both"),
        (Limit("z_in", max=60), "expected one of: re, im, db, deg"),
        (Limit("gain_db", 1, at={"drive_dbm": -5}), "no point has drive_dbm = -5"),
        (Limit("B21", max=60, part="deg"), "needs both min and max"),
        (3, "expected a muf.Limit"),
    ],
)
def test_bad_limits_are_refused(circuit, limit, message):
    with pytest.raises(muf.InputError, match=f"limit 'one'.*{message}"):
        muf.conformity(circuit, {"one": limit})


def band(samples, nominal, u, dof=np.inf, common=False):
    """A result whose real part, at each frequency, is normal: independently, or all from one variable."""
    with muf.settings(samples=samples, seed=5):
        errors = [muf.normal("x" if common else f"x{place}", 0, 1, dof=dof) for place in range(1 if common else len(u))]
    values = muf.stack(
        [x + size * errors[place % len(errors)] for place, (x, size) in enumerate(zip(nominal, u, strict=True))], "f"
    )
    s = (values + 0j).expand_dims(["to", "from"]).transpose("f", ...)
    return muf.SParameters.from_arrays(1e9 * np.arange(1, len(u) + 1), s)


def test_first_order_takes_the_point_most_at_risk_and_not_the_nominal_worst():
    verdict = muf.conformity(band(0, [0.9, 0.8], [0.001, 0.2]), {"x": Limit("S11", max=1, part="re")})
    assert verdict["x.max"].nominal == 0.9
    row = by_limit(verdict).loc["all"]
    assert (row["probability"], row["low"], row["high"]) == pytest.approx([stats.norm.cdf(1)] * 3)
    assert verdict.origins()["u"][0] == pytest.approx(0.2)


@pytest.mark.parametrize("margins", [(1, 1.2), (-0.5, 0.3), (0, 0), (-1, -0.4)])
def test_with_no_samples_the_bounds_hold_for_all_points_at_once(margins):
    limits, (first, other) = {"x": Limit("S11", min=0, part="re")}, stats.norm.cdf(margins)
    for u, common, exact in (
        ([1, 1], False, first * other),
        ([1, 1], True, first),
        ([1, -1], True, max(first + other - 1, 0)),
    ):
        row = by_limit(muf.conformity(band(0, margins, u, common=common), limits)).loc["x.min"]
        assert (row["low"], row["high"]) == pytest.approx((exact, first), abs=1e-6)


def test_degrees_of_freedom_widen_every_point_and_not_only_the_worst(tmp_path):
    """The two band edges move in opposite ways, so the limit holds where |t| < 2.5."""
    verdict = muf.conformity(band(20000, [0, 0], [1, -1], dof=3, common=True), {"x": Limit("S11", max=2.5, part="re")})
    row = by_limit(verdict).loc["all"]
    assert abs(row["probability"] - (2 * stats.t.cdf(2.5, 3) - 1)) < 3 * row["u"]
    muf.save(verdict, tmp_path / "yield.nc")
    assert muf.load(tmp_path / "yield.nc").probabilities().equals(verdict.probabilities())
