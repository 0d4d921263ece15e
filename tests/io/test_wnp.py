import numpy as np
import pytest
from study.synthetic import GHZ, random_complex, write, write_w2p

import muf


@pytest.mark.parametrize("ports", [1, 2])
def test_ratios_are_b_times_the_inverse_of_a(tmp_path, ports):
    s, a = random_complex(0, 2, len(GHZ), ports, ports)
    found = muf.read(write_w2p(tmp_path / f"a.w{ports}p", a, s @ a))
    np.testing.assert_allclose(found.s.nominal, s, atol=1e-12)
    assert found.freq_hz.tolist() == (GHZ * 1e9).tolist()
    assert found.switch_free


def test_order_of_the_columns(tmp_path):
    found = muf.read(write(tmp_path / "a.w2p", "1  2 0 22 0 0 0 42 0  0 0 0 12 0 1 0 22"))
    assert found.s.nominal.values[0].tolist() == [[11, 12], [21, 22]]


def test_noise_is_on_the_waves(tmp_path):
    found = muf.read(write(tmp_path / "a.w1p", "1 2 0 1 0"), noise=0.01)
    assert found["S11"].real.u().item() == pytest.approx(0.01 * np.hypot(1 / 2, 1 / 4))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["1 1 0 1 0", "2 1 0"], "line 2: found 3 numbers; expected 5; is the file cut short"),
        (["2 1 0 1 0", "1 1 0 1 0"], "line 2: the frequency is 1"),
        (["# Hz S RI R 50", "1 1 0 1 0"], "line 1.*in GHz"),
        (["! nothing"], "only a header"),
    ],
)
def test_faults_are_named(tmp_path, lines, message):
    with pytest.raises(muf.InputError, match=rf"a\.w1p.*{message}"):
        muf.read(write(tmp_path / "a.w1p", *lines))


@pytest.mark.parametrize("row", ["2 0 0 1 0", "2 nan 0 1 0"])
def test_a_lost_frequency_is_told(tmp_path, row):
    with pytest.warns(muf.MufWarning, match="line 2.*1 frequencies are lost"):
        found = muf.read(write(tmp_path / "a.w1p", "1 1 0 1 0", row))
    assert np.isfinite(found["S11"].nominal).values.tolist() == [True, False]


def test_a_file_of_nist(data):
    (path,) = (data / "nist_files" / "waves").glob("*.w2p")
    numbers = np.loadtxt(path, comments="!")
    a1f, b1f, a2f, b2f, a1r, b1r, a2r, b2r = (numbers[:, 1::2] + 1j * numbers[:, 2::2]).T
    found, determinant = muf.read(path), a1f * a2r - a1r * a2f
    np.testing.assert_allclose(found["S21"].nominal, (b2f * a2r - b2r * a2f) / determinant)
    np.testing.assert_allclose(found["S12"].nominal, (b1r * a1f - b1f * a1r) / determinant)
