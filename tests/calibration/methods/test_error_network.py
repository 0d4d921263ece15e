import numpy as np
import pytest
import skrf
from support.figures import measured
from support.synthetic import GHZ, random_complex

import muf

S = 0.4 * random_complex(0, len(GHZ), 2, 2)
WHOLE = 0.1 * random_complex(1, len(GHZ), 4, 4) + 0.8 * np.roll(np.eye(4), 2, axis=0)
APART = np.where(np.add.outer(range(4), range(4)) % 2, 0, WHOLE)


def network(s):
    return muf.SParameters.from_arrays(GHZ * 1e9, s, impedance=50)


def read_through(e, s=S):
    return e[:, :2, :2] + e[:, :2, 2:] @ s @ np.linalg.inv(np.eye(2) - e[:, 2:, 2:] @ s) @ e[:, 2:, :2]


def test_nists_own_correction(data, tmp_path):
    folder = data / "nist_files" / "apply"
    study = tmp_path / "study.toml"
    study.write_text(
        f"[calibration]\nmethod = 'error-network'\nnetwork = '{folder / 'Solution_0.s4p'}'\n"
        f"switch_terms = '{folder / 'SwitchTerms_0.switch'}'\n[dut.dut]\nmeasured = '{folder / 'DUT.s2p'}'\n"
    )
    device = muf.run_study(study, samples=0).results["dut"].s.nominal.values
    measured("error network against NIST's result", np.abs(device - skrf.Network(folder / "DUT_0.s2p").s).max(), 1e-12)


def test_nists_layout_of_switch_terms(data):
    folder = data / "nist_files" / "waves"
    switch, waves = muf.read(next(folder.glob("GTrue*"))), muf.read(next(folder.glob("*.w2p")), scale=1)
    boxes = muf.SParameters.from_arrays(switch.freq_hz, np.broadcast_to(APART[0], (len(switch.freq_hz), 4, 4)))
    with pytest.warns(muf.MufWarning, match="as NIST saves them"):
        terms = muf.error_network(boxes, switch).switch_terms.nominal.values
    ratios = (waves.a / waves.b).nominal.values[:, 0]
    assert np.median(np.abs(terms - np.column_stack([ratios[::2, 1], ratios[1::2, 0]])), axis=0).max() < 0.005


@pytest.mark.parametrize("e", [APART, WHOLE])
def test_the_device_comes_back_with_the_networks_uncertainty(tmp_path, e):
    with muf.settings(samples=0):
        gain = muf.normal("gain", 1.0, 0.01)
    muf.save(muf.error_network(network(network(e).s * gain)), tmp_path / "a.nc")
    calibration, raw = muf.load(tmp_path / "a.nc"), network(read_through(e))
    device = calibration.correct(raw)
    np.testing.assert_allclose(device.s.nominal, S, atol=1e-13)
    moved = muf.error_network(network(e * (1 + 1e-7))).correct(raw).s.nominal.values
    np.testing.assert_allclose(device.s.real.u(), np.abs((moved - S).real) * 1e5, rtol=1e-4, atol=1e-8)
    expected = skrf.network.renormalize_s(S, 50, 75)
    np.testing.assert_allclose(calibration.renormalise(75).correct(raw).s.nominal, expected, atol=1e-13)


def test_leakage_is_never_left_out():
    leaky = muf.error_network(network(WHOLE))
    with pytest.raises(muf.InputError, match="corrects only two-ports"):
        leaky.correct(network(S), port=1)
    with pytest.raises(muf.InputError, match="second tier"):
        muf.error_network(network(APART)).then(leaky)


def test_absolute_waves():
    read_a = random_complex(2, len(GHZ), 2, 1)
    a = np.linalg.solve(np.eye(2) - APART[:, 2:, 2:] @ S, APART[:, 2:, :2] @ read_a)
    raw = muf.Waves.from_arrays(GHZ * 1e9, read_a.swapaxes(1, 2), (read_through(APART) @ read_a).swapaxes(1, 2))
    waves = muf.error_network(network(APART), scale=0.1).correct(raw)
    np.testing.assert_allclose(waves.a.nominal, 0.1 * a.swapaxes(1, 2), atol=1e-14)
    np.testing.assert_allclose(waves.b.nominal, 0.1 * (S @ a).swapaxes(1, 2), atol=1e-14)


def test_one_ports_box():
    box, gamma = APART[:, ::2, ::2], S[:, 0, 0]
    raw = box[:, 0, 0] + box[:, 0, 1] * box[:, 1, 0] * gamma / (1 - box[:, 1, 1] * gamma)
    np.testing.assert_allclose(muf.error_network(network(box), port=2).correct(network(raw))["S11"].nominal, gamma)
