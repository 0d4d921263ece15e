import re
import warnings

import numpy as np
import pytest
from skrf.io.touchstone import Touchstone
from study.synthetic import GHZ, random_complex, write, write_s2p

import muf
from muf.io.touchstone import touchstone_text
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
            if not len(theirs.f) or theirs.parameter != "s":
                with pytest.raises(muf.InputError, match=r"only a header|expected S-parameters"):
                    muf.read(path)
                continue
            ours = muf.read(path)
        np.testing.assert_array_equal(ours.freq_hz, theirs.f, err_msg=path.name)
        np.testing.assert_array_equal(ours.s.nominal, theirs.s, err_msg=path.name)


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
    found = muf.read(write(tmp_path / "a.S1P", options, row))
    assert found.freq_hz.tolist() == [2e9]
    assert found["S11"].nominal.item() == pytest.approx(0.1j)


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
        (["# GHz Z RI"], "line 1: the file holds Z-parameters"),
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
def test_doubts_are_told(tmp_path, lines, message):
    with pytest.warns(muf.MufWarning, match=message):
        muf.read(write(tmp_path / "a.s2p", *lines))


def test_a_complex_reference_impedance_is_not_taken_for_a_real_one(tmp_path):
    reference = muf.read(write(tmp_path / "a.s2p", "# RI R (50+10j)", ROW)).reference
    assert reference.ohms == ()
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
