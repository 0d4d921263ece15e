import numpy as np
import pytest
from support.synthetic import GHZ, random_complex, write, write_w2p

import muf


@pytest.mark.parametrize("ports", [1, 2])
def test_ratios_are_b_times_the_inverse_of_a(tmp_path, ports):
    s, a = random_complex(0, 2, len(GHZ), ports, ports)
    network = muf.read(write_w2p(tmp_path / f"a.w{ports}p", a, s @ a))
    np.testing.assert_allclose(network.s.nominal, s, atol=1e-12)
    assert network.freq_hz.tolist() == (GHZ * 1e9).tolist()
    assert network.switch_free


def test_order_of_the_columns(tmp_path):
    network = muf.read(write(tmp_path / "a.w2p", "1  2 0 22 0 0 0 42 0  0 0 0 12 0 1 0 22"))
    assert network.s.nominal.values[0].tolist() == [[11, 12], [21, 22]]


def test_noise_is_on_the_waves(tmp_path):
    network = muf.read(write(tmp_path / "a.w1p", "1 2 0 1 0"), noise=0.01)
    assert network["S11"].real.u().item() == pytest.approx(0.01 * np.hypot(1 / 2, 1 / 4))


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
        network = muf.read(write(tmp_path / "a.w1p", "1 1 0 1 0", row))
    assert np.isfinite(network["S11"].nominal).values.tolist() == [True, False]


def test_a_file_of_nist(data):
    (path,) = (data / "nist_files" / "waves").glob("*.w2p")
    numbers = np.loadtxt(path, comments="!")
    a1f, b1f, a2f, b2f, a1r, b1r, a2r, b2r = (numbers[:, 1::2] + 1j * numbers[:, 2::2]).T
    network, determinant = muf.read(path), a1f * a2r - a1r * a2f
    np.testing.assert_allclose(network["S21"].nominal, (b2f * a2r - b2r * a2f) / determinant)
    np.testing.assert_allclose(network["S12"].nominal, (b1r * a1f - b1f * a1r) / determinant)


def binary(path, table):
    path.write_bytes(np.array(table.shape, "<i4").tobytes() + table.astype("<f8").tobytes())
    return path


def table_of(*columns):
    return np.column_stack([GHZ, np.ascontiguousarray(np.stack(columns, -1)).reshape(len(GHZ), -1).view(float)])


@pytest.mark.parametrize("name", ["a.w3p", "a.w3p_binary", "binary.dat"])
def test_three_ports_as_text_or_binary(tmp_path, name):
    s, a = random_complex(0, 2, len(GHZ), 3, 3)
    table = table_of(a.swapaxes(1, 2), (s @ a).swapaxes(1, 2))
    wrapped = [" ".join(map(repr, part.tolist())) for row in table for part in np.split(row, [13, 25])]
    path = binary(tmp_path / name, table) if "binary" in name else write(tmp_path / name, *wrapped)
    np.testing.assert_allclose(muf.read(path).s.nominal, s, atol=1e-12)


def test_noise_is_on_the_waves_of_three_ports(tmp_path):
    a = np.broadcast_to(2 * np.eye(3) + 0j, (len(GHZ), 3, 3))
    network = muf.read(binary(tmp_path / "a.w3p_binary", table_of(a, a / 2)), noise=0.01)
    np.testing.assert_allclose(network["S33"].real.u(), 0.01 * np.hypot(1 / 2, 1 / 4), rtol=1e-6)


def test_binary_s_parameters_are_in_touchstones_order(tmp_path):
    network = muf.read(binary(tmp_path / "a.s2p_binary", np.array([[1, 11, 0, 21, 0, 12, 0, 22, 0]])))
    assert network.s.nominal.values[0].tolist() == [[11, 12], [21, 22]]


def test_a_binary_header_is_not_believed(tmp_path):
    path = tmp_path / "a.s2p_binary"
    path.write_bytes(np.array([2**31 - 1, 9], "<i4").tobytes() + bytes(72))
    with pytest.raises(muf.InputError, match="do not fit its 80 bytes"):
        muf.read(path)
    with pytest.raises(muf.InputError, match="rows have 17 numbers"):
        muf.read(binary(path, np.ones((1, 17))))


def test_calibrated_waves_in_peak_volts(tmp_path):
    path = write(tmp_path / "a.w2p", *(f"{k}  {k} 0 2 0 3 0 4 0  5 0 6 0 7 0 8 0" for k in (1, 2)))
    waves = muf.read(path, scale="peak-volts", fundamental=1e9)
    assert waves.freq_hz.tolist() == [1e9, 1e9]
    assert waves["A11"].nominal.values[0] ** 2 == pytest.approx(1 / (2 * 50))
    np.testing.assert_allclose(waves["A12"].nominal, [0.2, 0.5])
    np.testing.assert_allclose(waves["B21"].nominal, [0.4, 0.8])
    assert muf.read(path, scale=1).freq_hz.tolist() == [1e9, 1e9, 2e9, 2e9]
    with pytest.raises(muf.InputError, match="2 GHz and its harmonics"):
        muf.read(path, scale=1, fundamental=2e9)


def test_switch_terms_are_reverse_then_forward(tmp_path):
    network = muf.read(write(tmp_path / "a.switch", "1 0.1 0.2 0.3 0.4 9 9 9 9"))
    assert network.s.nominal.values[0].tolist() == [[0, 0.1 + 0.2j], [0.3 + 0.4j, 0]]
