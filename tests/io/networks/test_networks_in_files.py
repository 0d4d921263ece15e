"""CITI, MDIF, an analyser's CSV and .sdatcv; and saving by suffix."""

import warnings

import numpy as np
import pytest
import skrf
from skrf.io import Citi, Mdif, ns_2_sdatcv
from skrf.networkSet import NetworkSet
from support.figures import measured
from support.foreign_files import CITI, MDIF
from support.synthetic import GHZ, random_complex, write, write_s2p

import muf
from muf.io.convert import convert_file

S = 0.3 * random_complex(0, len(GHZ), 2, 2)


@pytest.mark.filterwarnings("ignore:.*1 Hz to 5 Hz, which is implausible")
def test_citi_and_mdif_read_as_scikit_rf_reads_them(data):
    worst, paths = 0, sorted((data / "formats" / "citi_mdif").glob("test*"))
    for path in paths:
        with warnings.catch_warnings(action="ignore"):
            theirs = (Citi if path.suffix == ".cti" else Mdif)(str(path)).networks
        contents = muf.load(path)
        ours = list(contents.values()) if isinstance(contents, dict) else [contents]
        assert len(ours) == len(theirs), path.name
        for our_network, other in zip(ours, theirs, strict=True):
            np.testing.assert_array_equal(our_network.freq_hz, other.f, err_msg=path.name)
            constant = (other.z0 == other.z0[0]).all()
            assert bool(our_network.reference.ohms) == constant, path.name
            if constant:
                np.testing.assert_allclose(our_network.ohms, other.z0[0], rtol=1e-12, err_msg=path.name)
            worst = max(worst, np.abs(our_network.s.nominal.values - other.s).max())
    assert len(paths) == 16
    measured("CITI and MDIF against scikit-rf", worst, 1e-13)


def test_receivers_in_an_analysers_csv(data):
    path = data / "formats" / "syntax" / "pna_csv_reim.csv"
    np.testing.assert_allclose(muf.read(path)["S11"].nominal, [(1 + 2j) / (3 + 4j), (5 + 6j) / (7 + 8j)])


def test_s_parameters_in_an_analysers_csv(tmp_path):
    path = write(tmp_path / "a.csv", "!CSV A.01.01", "BEGIN CH1_DATA", "Freq(GHz),S11(DB),S11(DEG)", "2,-20,90", "END")
    network = muf.read(path)
    assert (network.freq_hz.item(), network["S11"].nominal.item()) == (2e9, pytest.approx(0.1j))


@pytest.mark.filterwarnings("ignore:.*9 Hz, which is implausible")
def test_the_last_variable_of_citi_runs_fastest(tmp_path):
    lists = [line for values in ("12", "345", "9") for line in ("VAR_LIST_BEGIN", *values, "VAR_LIST_END")]
    head = ["CITIFILE A.01.00", "VAR C MAG 2", "VAR R MAG 3", "VAR freq MAG 1", "DATA S RI"]
    path = write(tmp_path / "a", *head, *lists, "BEGIN", *(f"{c},{r}" for c in "12" for r in "345"), "END")
    assert muf.read(path, at={"C": 2, "r": 4})["S11"].nominal.item() == 2 + 4j
    assert len(muf.load(path, at={"C": 1})) == 3
    with pytest.raises(muf.InputError, match=r"6 networks; choose one.*at = \{ C = 1, R = 3 \}"):
        muf.read(path)
    with pytest.raises(muf.InputError, match=r"nothing at C = 3; it has 1\.0, 2\.0"):
        muf.read(path, at={"C": 3})


def test_segments_of_citi(tmp_path):
    network = muf.read(write(tmp_path / "a.cti", *CITI))
    assert network.freq_hz.tolist() == [1e9, 2e9, 3e9]
    assert network["S11"].nominal.values.tolist() == [1 + 2j, 3 + 4j, 5 + 6j]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (CITI[:-1], "line 7: this BEGIN has no end"),
        ([*CITI[:-2], "END"], "has 2 rows; expected 3"),
        (CITI[:6], "0 blocks for 1 DATA"),
        ([CITI[0], "VAR FREQ MAG 999999999999"], "points; the limit"),
        ([*CITI[:4], "SEG 1 2 1e15", *CITI[5:]], "does not hold the 3 values"),
        (MDIF[:-1], "line 2: the block x has no END"),
        ([*MDIF[:3], "1e9 1", *MDIF[4:]], "line 4: found 2 values for this row; expected 3"),
        ([*MDIF[:3], "1e9 1 x", *MDIF[4:]], "line 4: found 'x'"),
        ([*MDIF, MDIF[0]], "ends where a block should begin"),
        ([*MDIF[:2], "% freq(real) S[1,2](complex)", *MDIF[3:]], r"S\[1,1\] is missing"),
        ([*MDIF[:2], "% F N11X N11Y", *MDIF[3:]], "needs an option line"),
    ],
)
def test_faults_are_named(tmp_path, lines, message):
    with pytest.raises(muf.InputError, match=rf"a\.txt.*{message}"):
        muf.read(write(tmp_path / "a.txt", *lines))


def test_an_option_that_means_nothing_is_refused(tmp_path):
    with pytest.raises(muf.InputError, match="Touchstone file, for which the option `scale` has no meaning"):
        muf.read(write_s2p(tmp_path / "a.s2p", S), scale="peak")
    with pytest.raises(muf.InputError, match="did you mean 'scale'"):
        muf.read(tmp_path / "a.s2p", scael=1)


def covariances(s):
    """In the order of .sdatcv."""
    parts = [
        getattr(s.isel(to_port=to, from_port=by), key) for by in (0, 1) for to in (0, 1) for key in ("real", "imag")
    ]
    return np.array([[muf.covariance(part, other).values for part in parts] for other in parts]).transpose(2, 0, 1)


def test_sdatcv_from_scikit_rf(tmp_path):
    frequency = skrf.Frequency.from_f(GHZ, unit="GHz")
    repeats = NetworkSet(
        [skrf.Network(frequency=frequency, s=S + 0.01 * error, z0=[50, 75]) for error in random_complex(1, 5, *S.shape)]
    )
    ns_2_sdatcv(repeats, str(tmp_path / "a.txt"))
    network = muf.read(tmp_path / "a.txt")
    assert network.reference.ohms == (50, 75)
    np.testing.assert_allclose(network.s.nominal, repeats.mean_s.s, atol=1e-15)
    np.testing.assert_allclose(covariances(network.s), repeats.cov(), atol=1e-15)

    with pytest.warns(muf.MufWarning, match="no correlation across frequency"):
        muf.save(network, tmp_path / "b.sdatcv")
    ours, theirs = ((tmp_path / name).read_text().split("\n") for name in ("b.sdatcv", "a.txt"))
    assert ours[:6] == theirs[:6]
    np.testing.assert_allclose(np.loadtxt(ours[6:]), np.loadtxt(theirs[6:]), atol=1e-15)

    np.savetxt(tmp_path / "c.sdatcv", np.loadtxt(theirs[6:]), "%.5e", "\t", header="\n".join(theirs[:6]), comments="")
    np.testing.assert_allclose(muf.read(tmp_path / "c.sdatcv").s.u(), network.s.u(), rtol=1e-4)


def test_sdatcv_keeps_the_correlation_within_a_frequency(tmp_path):
    noisy = muf.read(write_s2p(tmp_path / "a.s2p", S), noise=0.01).s
    s = noisy + noisy.isel(to_port=[1, 0]).assign_coords(to_port=[1, 2]) * 0.5j + muf.normal("all", 0.0, 0.003)
    with pytest.warns(muf.MufWarning):
        muf.save(muf.SParameters.from_arrays(GHZ * 1e9, s, impedance=50), tmp_path / "a.sdatcv")
    np.testing.assert_allclose(covariances(muf.load(tmp_path / "a.sdatcv").s), covariances(s), atol=1e-15)


def test_a_certificate_as_a_measurement(data):
    certificate = muf.read(data / "solt_coax" / "definitions" / "mismatch_female.csv")
    assert certificate["S11"].real.u()[1].item() ** 2 == pytest.approx(2.025004e-05)


@pytest.mark.parametrize("suffix", [".s2p", ".ts", ".meas", ".sdatcv", ".nc"])
@pytest.mark.parametrize("ohms", [[30 - 10j, 50], [75, 25], 12.5])
def test_the_reference_impedance_survives(tmp_path, suffix, ohms):
    network = muf.SParameters.from_arrays(GHZ * 1e9, S, impedance=ohms)
    muf.save(network, tmp_path / f"a{suffix}")
    renamed = (tmp_path / f"a{suffix}").rename(tmp_path / "a.data")
    np.testing.assert_array_equal(muf.load(renamed).ohms, network.ohms)
    np.testing.assert_array_equal(muf.load(renamed).s.nominal, S)


@pytest.mark.parametrize("suffix", [".s1p", ".meas", ".sdatcv"])
def test_impedances_that_cannot_be_written_are_refused(tmp_path, suffix):
    path = write(tmp_path / "in.s1p", "# RI", "1 0 0", "! Port Impedance 30 -10", "2 0 0", "! Port Impedance 20 10")
    with pytest.raises(muf.InputError, match="change with frequency"):
        convert_file(path, tmp_path / f"out{suffix}")
    assert list(tmp_path.iterdir()) == [path]


def test_an_unknown_impedance_does_not_come_back_as_50_ohm(tmp_path):
    with pytest.warns(muf.MufWarning, match="only a label"):
        muf.save(muf.SParameters.from_arrays(GHZ * 1e9, S), tmp_path / "a.s2p")
    assert muf.load(tmp_path / "a.s2p").reference.ohms == ()


def test_dropping_the_uncertainty_is_told(tmp_path):
    noisy = muf.read(write_s2p(tmp_path / "a.s2p", S), noise=0.01)
    with pytest.warns(muf.MufWarning, match="nominal values alone"):
        muf.save(noisy, tmp_path / "b.s2p")
    muf.save(noisy, tmp_path / "b.s2p", samples=False)
    muf.save(noisy, tmp_path / "b.csv")
    assert "u_linear" in (tmp_path / "b.csv").read_text()


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("a.s1p", r"expected \.s2p"),
        ("a.xls", "the suffix chooses"),
        ("a.xnp", "holds X-parameters, and not SParameters"),
        ("a_Support/a_0.s2p", "a file that was read"),
        ("a.meas", "a file that was read"),
    ],
)
def test_a_refused_conversion_changes_nothing(tmp_path, target, message):
    (tmp_path / "a_Support").mkdir()
    source = write_s2p(tmp_path / "a_Support" / "a_0.s2p", S)
    before = source.read_bytes()
    with pytest.raises(muf.InputError, match=message):
        convert_file(source, tmp_path / target)
    assert (source.read_bytes(), len(list(tmp_path.rglob("*")))) == (before, 2)
