import re
import warnings

import numpy as np
import pytest
from skrf.io.touchstone import Touchstone
from support.synthetic import GHZ, random_complex, write, write_s2p

import muf
from muf.io.networks.touchstone import touchstone_text
from muf.rf.reference import Reference

V2 = ["[Version] 2.0", "# GHz S RI R 50", "[Number of Ports] 2"]
ROW = "1 11 0 21 0 12 0 22 0"


def touchstone_files(folder):
    return sorted(path for path in folder.rglob("*") if re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()))


@pytest.mark.parametrize("folder", ["formats", "mtrl_wafer", "mtrl_fr4", "trl_wr10", "sol_wr1p5", "nvna_amplifier"])
def test_reads_what_scikit_rf_reads(data, folder):
    paths = touchstone_files(data / folder)
    assert paths
    for path in paths:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs = Touchstone(path)
            if not len(theirs.f):
                with pytest.raises(muf.InputError, match="only a header"):
                    muf.read(path)
                continue
            ours = muf.read(path)
        np.testing.assert_array_equal(ours.freq_hz, theirs.f, err_msg=path.name)
        converted = theirs.parameter != "s"
        np.testing.assert_allclose(ours.s.nominal, theirs.s, rtol=0, atol=1e-14 * converted, err_msg=path.name)
        if ours.reference.ohms:
            np.testing.assert_array_equal(np.broadcast_to(ours.ohms, theirs.z0.shape), theirs.z0, err_msg=path.name)
        else:
            assert theirs.has_hfss_port_impedances, path.name


@pytest.mark.filterwarnings("ignore:.*mixed-mode")
@pytest.mark.parametrize("form", ["RI", "MA", "DB"])
@pytest.mark.parametrize(
    ("ports", "keyword"),
    [
        (1, "[Reference] 75"),
        (2, "[Two-Port Data Order] 21_12"),
        (2, "[Two-Port Data Order] 12_21"),
        (2, "[Mixed-Mode Order] C1,2 D1,2"),
        (3, "[Matrix Format] Lower"),
        (4, "[Matrix Format] Upper"),
        (5, "[Mixed-Mode Order] D2,5 S3 C4,1 D1,4 C2,5"),
    ],
)
def test_every_bit_is_that_of_scikit_rf(tmp_path, form, ports, keyword):
    count = ports * (ports + 1) if "Matrix" in keyword else 2 * ports**2
    numbers = np.random.default_rng(ports).normal(0, 50, (37, count)).tolist()
    rows = [" ".join(map(repr, [1.1 * step, *row])) for step, row in enumerate(numbers, 1)]
    head = [V2[0], f"# MHz S {form} R 30", f"[Number of Ports] {ports}", keyword, "[Network Data]"]
    path = write(tmp_path / "a.ts", *head, *rows)
    ours, theirs = muf.load(path), Touchstone(path)
    assert ours.freq_hz.tobytes() == theirs.f.tobytes()
    assert ours.s.nominal.values.tobytes() == theirs.s.tobytes()
    np.testing.assert_array_equal(ours.ohms, theirs.z0[0])


def test_complex_impedances_under_the_keyword_reference(tmp_path):
    network = muf.read(write(tmp_path / "a.s2p", *V2, "[Reference] 50+10j 75", "[Network Data]", ROW))
    assert network.reference.ohms == (50 + 10j, 75)


def test_the_upper_matrix_is_the_lower_one(data):
    upper, lower = (muf.read(data / "formats" / "spec_v2_0" / name) for name in ("upper_of_ex_6.ts", "ex_6.ts"))
    np.testing.assert_array_equal(upper.s.nominal, lower.s.nominal)
    assert upper.reference == lower.reference


def test_a_file_that_says_ghz_and_holds_hz(data):
    path = data / "nist_files" / "power_sensor" / "Power_Meter.s1p"
    with pytest.warns(muf.MufWarning, match="say GHz and hold Hz"):
        muf.read(path)
    assert muf.read(path, unit="Hz").freq_hz[0] == 950e6


# A resistor of 25 ohm in series, then one of 100 ohm to ground.
@pytest.mark.parametrize(
    ("letter", "matrix", "powers"),
    [
        ("Z", [[125, 100], [100, 100]], [[1, 1], [1, 1]]),
        ("Y", [[0.04, -0.04], [-0.04, 0.05]], [[-1, -1], [-1, -1]]),
        ("H", [[25, 1], [-1, 0.01]], [[1, 0], [0, -1]]),
        ("G", [[0.008, -0.8], [0.8, 20]], [[-1, 0], [0, 1]]),
    ],
)
@pytest.mark.parametrize("version", [1, 2])
def test_other_parameters_become_s(tmp_path, letter, matrix, powers, version):
    values = np.array(matrix) / (50.0 ** np.array(powers) if version == 1 else 1)
    row = "1 " + " ".join(f"{element} 0" for element in values.T.ravel())
    head = ["[Version] 2.1", f"# {letter} RI", V2[2], "[Network Data]"] if version == 2 else [f"# {letter} RI"]
    network = muf.read(write(tmp_path / "a.s2p", *head, row))
    np.testing.assert_allclose(network.s.nominal[0], np.array([[1, 8], [8, -1]]) / 13, atol=1e-14)


def test_an_impedance_for_each_port_in_the_option_line(tmp_path):
    assert muf.read(write(tmp_path / "a.s2p", "# GHz S RI R 50 75", ROW)).reference.ohms == (50, 75)


@pytest.mark.parametrize("ports", [1, 2, 3, 5])
def test_the_content_tells_the_ports(tmp_path, ports):
    network = muf.SParameters.from_arrays(GHZ * 1e9, random_complex(ports, len(GHZ), ports, ports), impedance=50)
    reloaded = muf.read(write(tmp_path / "a.dat", touchstone_text(network, ["a_re, var_re", "BEGIN here"])))
    np.testing.assert_array_equal(reloaded.s.nominal, network.s.nominal)


@pytest.mark.parametrize(
    ("options", "row"),
    [
        ("# GHz S RI R 50", "2 0 0.1"),
        ("# r 75 ma mhz s", "2000 0.1 90"),
        ("#kHz DB", "2e6\t-20\t90 ! a remark"),
        ("#", "2, 0.1, 90"),
        ("# Hz RI", "2e9;0;0,1"),
        ("# GHz RI", "2 0,0 0,1"),
    ],
)
def test_units_formats_and_separators(tmp_path, options, row):
    network = muf.read(write(tmp_path / "a.S1P", options, row))
    assert network.freq_hz.tolist() == [2e9]
    assert network["S11"].nominal.item() == pytest.approx(0.1j)


def test_without_an_option_line_it_is_real_and_imaginary(tmp_path):
    with pytest.warns(muf.MufWarning, match="no option line"):
        assert muf.read(write(tmp_path / "a.s1p", "1 0.5 0.25"))["S11"].nominal.item() == 0.5 + 0.25j


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["# RI", ROW], [[11, 12], [21, 22]]),
        (["# RI", "1 11 0 21 0", "12 0 22 0"], [[11, 12], [21, 22]]),
        ([*V2, "[Two-Port Data Order] 12_21", "[Network Data]", ROW], [[11, 21], [12, 22]]),
        ([*V2, "[Matrix Format] Lower", "[Network Data]", "1 11 0 21 0 22 0"], [[11, 21], [21, 22]]),
        ([*V2, "[Matrix Format] Upper", "[Network Data]", "1 11 0 12 0 22 0"], [[11, 12], [12, 22]]),
        ([*V2, "[Begin Information]", "[Maker] A", "B", "[End Information]", ROW, "[End]"], [[11, 12], [21, 22]]),
    ],
)
def test_order_of_the_matrix(tmp_path, lines, expected):
    assert muf.read(write(tmp_path / "a.s2p", *lines)).s.nominal.values[0].tolist() == expected


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["# RI", "1 0 0", "2 0 0", "3 0 0"], "line 2: found 3 numbers.*expected 9"),
        (["# RI", ROW, "2 0 0 0"], "line 3: found 4 numbers.*cut short"),
        (["# RI", ROW + " 0"], "line 2: found 10 numbers"),
        (["# RI", ROW, ROW], "line 3: the frequency is 1; expected rising"),
        (["# RI", ROW.replace("21", "x")], "line 2: found 'x'; expected a number"),
        (["[Version] 3.0"], "line 1: the version is '3.0'"),
        (["# RI R 50 50 50", ROW], "one number for each port"),
        ([*V2[:2], "[Number of Ports] 9999", ROW], "9,999 ports; the limit"),
        ([*V2, "[Mixed-Mode Order] D1,2 D1,2", ROW], "one mode for each port"),
        ([*V2, "[Mixed-Mode Order] D1 C1,2", ROW], "the mode 'd1'"),
        (["# THz S RI"], "line 1: unknown option 'thz'"),
        (["# RI R nan", ROW], "line 1: the reference impedance is 'nan'"),
        (["# RI"], "only a header"),
        ([*V2, "[Two-Port Data Order] 12-21", ROW], "line 4.*expected 12_21 or 21_12"),
        ([*V2, "[Matrix Format] Diagonal", ROW], "line 4.*expected full or lower or upper"),
        ([*V2, "[Refrence] 50 75", ROW], r"line 4: unknown keyword.*did you mean '\[reference\]'"),
        ([*V2, "[Reference] 50", "[Network Data]", ROW], "one number for each port"),
        ([*V2, "[Number of Frequencies] 2", "[Network Data]", ROW], "found 1 frequencies.*cut short"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*mixed-mode")
def test_faults_are_named(tmp_path, lines, message):
    with pytest.raises(muf.InputError, match=rf"a\.s2p.*{message}"):
        muf.read(write(tmp_path / "a.s2p", *lines))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["# RI", ROW, "0.5 1 0.5 90 0.2"], "line 3: the noise parameters"),
        (["# RI", ROW.replace("21", "nan")], "line 2: a reading is not a number"),
        ([*V2, "[Mixed-Mode Order] D1,2 C1,2", "[Network Data]", ROW], "mixed-mode"),
    ],
)
def test_warnings(tmp_path, lines, message):
    with pytest.warns(muf.MufWarning, match=message):
        muf.read(write(tmp_path / "a.s2p", *lines))


def test_a_complex_reference_impedance_is_not_taken_for_a_real_one(tmp_path):
    reference = muf.read(write(tmp_path / "a.s2p", "# RI R (50+10j)", ROW)).reference
    assert reference.ohms == (50 + 10j,)
    assert reference.impedance.startswith("50+10j ohm")


@pytest.mark.parametrize("ohms", [[], [75], [50, 25], [10, 20, 30]])
@pytest.mark.parametrize("ports", [1, 2, 3, 5])
def test_scikit_rf_reads_what_is_written(tmp_path, ports, ohms):
    ohms = np.resize(ohms, ports).tolist() if len(ohms) > 1 else ohms
    s = random_complex(ports, len(GHZ), ports, ports)
    network = muf.SParameters.from_arrays(GHZ * 1e9 + 0.125, s, reference=Reference(ohms=tuple(ohms)))
    path = write(tmp_path / f"a.s{ports}p", touchstone_text(network, ["two\nlines"]))
    theirs = Touchstone(path)
    np.testing.assert_array_equal(theirs.f, network.freq_hz)
    np.testing.assert_allclose(theirs.s, s, rtol=1e-15)
    np.testing.assert_array_equal(theirs.z0[0], np.broadcast_to(ohms or 50, ports))
    np.testing.assert_array_equal(muf.read(path).s.nominal, theirs.s)


def test_the_stated_impedance_renormalises_nothing(tmp_path):
    s = random_complex(0, len(GHZ), 2, 2)
    path = write_s2p(tmp_path / "a.s2p", s)
    path.write_text(path.read_text().replace("R 50", "R 1.00"))
    np.testing.assert_array_equal(muf.read(path).s.nominal, s)
