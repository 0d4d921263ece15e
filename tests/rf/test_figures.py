import numpy as np
import pytest
import skrf

import muf
from muf.rf.derived.figures import group_delay, losses, network_parameters, stability

FREQ = np.arange(1, 9) * 1e9


@pytest.fixture(autouse=True)
def first_order():
    with muf.settings(samples=0):
        yield


def amplifier(ohms=50, u=0.0):
    """Unconditionally stable at the four lower frequencies only."""
    turn = np.exp(-2j * np.pi * FREQ * 40e-12)
    feedback = np.where(FREQ < 4.5e9, 0.02, 0.3)
    s = np.array([[0.5 * turn, feedback * turn], [4j * turn**3 * np.exp(1e-20j * FREQ**2), 0.4j / turn]])
    s = s.transpose(2, 0, 1)
    ours = muf.SParameters.from_arrays(FREQ, muf.normal("s", s, u) if u else s, impedance=ohms)
    return ours, skrf.Network(f=FREQ, f_unit="Hz", s=s, z0=np.tile(ours.ohms, (8, 1)), s_def="power")


@pytest.mark.parametrize("ohms", [50, [20 + 9j, 70 - 30j]])
@pytest.mark.parametrize("kind", "zyt")
def test_matrices_agree_with_scikit_rf(kind, ohms):
    ours, theirs = amplifier(ohms)
    converted = network_parameters(ours, kind)
    for name in converted.names:
        expected = getattr(theirs, kind)[:, int(name[1]) - 1, int(name[2]) - 1]
        np.testing.assert_allclose(converted[name].nominal, expected, rtol=1e-9)


def test_a_matrix_that_does_not_exist_is_warned_of():
    thru = muf.SParameters.from_arrays([1e9], muf.normal("thru", [[[0, 0.999], [0.999, 0j]]], 0.002), impedance=50)
    with pytest.warns(muf.MufWarning, match="no Z matrix .* at 1 GHz"):
        network_parameters(thru, "z")
    with pytest.raises(muf.InputError, match="no known number"):
        network_parameters(muf.SParameters(thru.s), "y")


def test_losses_and_their_uncertainty():
    ours, theirs = amplifier(u=0.001)
    figures = losses(ours)
    np.testing.assert_allclose(figures["vswr2"].nominal, theirs.s_vswr[:, 1, 1])
    np.testing.assert_allclose(figures["insertion_loss21_db"].nominal, -theirs.s_db[:, 1, 0])
    np.testing.assert_allclose(figures["insertion_loss12_db"].nominal, -theirs.s_db[:, 0, 1])
    np.testing.assert_allclose(figures["vswr1"].u(), 2 * 0.001 / 0.5**2)
    np.testing.assert_allclose(figures["return_loss1_db"].u(), 20 / np.log(10) * 0.001 / 0.5)


def test_a_full_reflection_has_no_vswr():
    short = muf.SParameters.from_arrays([1e9, 2e9], muf.normal("short", [-1.001 + 0j, -0.5], 0.002))
    with pytest.warns(muf.MufWarning, match="is 1 to within .* at 1 GHz,"):
        np.testing.assert_allclose(losses(short)["vswr1"].nominal, [np.nan, 3])


def test_a_reflection_within_its_noise_is_warned_of():
    with pytest.warns(muf.MufWarning, match="S11 is zero .* the return loss"):
        losses(muf.SParameters.from_arrays([1e9], muf.normal("match", [0.002j], 0.002)))


def test_stability_agrees_with_scikit_rf():
    ours, theirs = amplifier()
    figures = stability(ours)
    assert figures["stable"].nominal.values.tolist() == [1] * 4 + [0] * 4
    np.testing.assert_allclose(figures["k"].nominal, theirs.stability)
    np.testing.assert_allclose(figures["delta"].nominal, abs(np.linalg.det(theirs.s)))
    np.testing.assert_allclose(figures["max_gain_db"].nominal, 10 * np.log10(theirs.max_gain))
    for name, port in (("mu", 1), ("mu_prime", 0)):  # the distance from the centre of the chart to instability
        nearest = abs(theirs.stability_circle(port, npoints=20001)).min(axis=0)
        np.testing.assert_allclose(figures[name].nominal, nearest, rtol=1e-5)


def test_a_unilateral_amplifier_has_its_unilateral_gain():
    with pytest.warns(muf.MufWarning, match="S12 S21 is zero"):
        figures = stability(muf.SParameters.from_arrays([1e9], [[[0.5, 0], [4, 0.6]]]))
    assert figures["max_gain_db"].nominal.item() == pytest.approx(10 * np.log10(16 / 0.75 / 0.64))


def test_the_gain_keeps_its_branch_at_the_edge_of_stability():
    with muf.settings(samples=200):
        line = muf.SParameters.from_arrays([1e9], muf.normal("line", [[[0, 0.99], [0.99, 0j]]], 0.01))
    with pytest.warns(muf.MufWarning, match="K is 1"):
        assert not stability(line)["max_gain_db"].failures().any()


def test_first_order_agrees_with_monte_carlo():
    with muf.settings(samples=4000):
        ours, _ = amplifier(u=0.0005)
    for figures in (network_parameters(ours, "z"), losses(ours), stability(ours), group_delay(ours)):
        for group in figures.values:
            np.testing.assert_allclose(group.u("monte-carlo"), group.u(), rtol=0.05)


def test_group_delay_agrees_with_scikit_rf():
    ours, theirs = amplifier()
    delays = group_delay(ours, ["S21", "S22"])
    np.testing.assert_allclose(delays["delay21_s"].nominal, theirs.group_delay[:, 1, 0].real)
    np.testing.assert_allclose(delays["delay22_s"].nominal, -40e-12)


@pytest.mark.parametrize("aperture", [2, 10])
def test_group_delay_feels_noise_and_no_common_phase_error(aperture):
    freq_hz = np.arange(1, 2001) * 1e7
    s = muf.normal("noise", np.exp(-2j * np.pi * freq_hz * 5e-9), 0.001) * np.exp(1j * muf.normal("phase", 0, 0.1))
    delays = group_delay(muf.SParameters.from_arrays(freq_hz, s), aperture=aperture)["delay11_s"]
    np.testing.assert_allclose(delays.nominal, 5e-9)
    np.testing.assert_allclose(delays.u()[5:-5], np.sqrt(2) * 0.001 / (2 * np.pi * aperture * 1e7))
    assert sum(term.rows for term in delays._terms.values()) <= 5


def test_group_delay_refuses_and_warns():
    with pytest.raises(muf.InputError, match="even number"):
        group_delay(amplifier()[0], aperture=3)
    with pytest.raises(muf.InputError, match="no parameter 'S31'"):
        group_delay(amplifier()[0], "S31")
    with pytest.warns(muf.MufWarning, match="whole turns may be missing"):
        group_delay(muf.SParameters.from_arrays(FREQ, np.exp(-2j * np.pi * FREQ * 0.4e-9)))
