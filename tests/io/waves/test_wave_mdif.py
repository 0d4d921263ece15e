import numpy as np
import pytest
from support.foreign_files import AWR, TITLES, nvna
from support.synthetic import write

import muf


def test_awr_load_pull(tmp_path):
    waves = muf.read(write(tmp_path / "a.dat", AWR))
    assert waves.freq_hz.tolist() == [2e9, 2e9]
    assert waves.reference.ohms == (25,)
    np.testing.assert_allclose(abs(waves["A11"].nominal) ** 2, [0.02, 0.08])
    np.testing.assert_allclose(waves["B22"].nominal * np.sqrt(2), [0.7 + 0.8j, 0.9 + 1j])
    assert waves["i2_dc"].nominal.values.tolist() == [0.036, 0.05]
    assert waves.labels == ["iPower", "GammaL1_re", "GammaL1_im"]
    assert waves.a.coords["GammaL1_im"].values.tolist() == [0.2, 0.4]

    muf.save(waves, tmp_path / "a.csv")
    np.testing.assert_allclose(muf.read(tmp_path / "a.csv").b.nominal, waves.b.nominal, rtol=1e-11)


def test_awr_columns_are_read_by_name(tmp_path):
    text = AWR.replace("a1(3) b1(3) a2(3) b2(3)", "b2(3) b1(3) a2(3) a1(3)").replace("iPower(0)", "F1(1)")
    waves = muf.read(write(tmp_path / "a.mdf", text), unit="GHz")
    assert waves.freq_hz.tolist() == [1e9, 2e9]
    np.testing.assert_allclose(waves["A11"].nominal * np.sqrt(2), [5 + 6j, 7 + 8j])


def test_an_nvna_export_with_its_columns_mapped(tmp_path):
    path = write(tmp_path / "a.mdf", nvna("F(real) p(complex) q(complex) x(real) y(real) s(complex)"))
    columns = {"a1": "p", "b1": "q", "a2": ["x", "y"], "b2": "s"}
    waves = muf.read(path, columns=columns, scale=2)
    assert (waves["A21"].nominal[0], waves["B22"].nominal[1]) == (6 + 8j, 14 + 16j)
    assert waves.a.coords["note"].values.tolist() == ["a ! b"] * 2
    assert len(muf.read(path, columns=columns, scale=2, at={"AN_1_1": 0}).freq_hz) == 1
    with pytest.raises(muf.InputError, match="name them as in columns"):
        muf.read(path)


def test_the_scale_is_never_assumed(tmp_path):
    with pytest.warns(muf.MufWarning, match='scale is "peak-volts"'):
        waves = muf.read(write(tmp_path / "a.mdf", nvna(TITLES, size=10)))
    np.testing.assert_allclose(abs(waves["A11"].nominal) ** 2, [1e-4, 1e-3])
    with pytest.raises(muf.InputError, match="set the option `scale`"):
        muf.read(write(tmp_path / "a.mdf", nvna(TITLES, size=3)))


def test_unknown_titles_in_the_usual_order(tmp_path):
    with pytest.warns(muf.MufWarning, match="are taken as the frequency, A1, B1, A2 and B2"):
        waves = muf.read(write(tmp_path / "a.mdf", nvna("x(1) p(3) q(3) r(3) s(3)")), scale="rms")
    assert waves["B21"].nominal[0] == 5 + 6j


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (AWR[: AWR.rindex("2 0 0 0.1")], "line 19: the last record is not whole"),
        (AWR.replace(" 0.036", ""), "line 15: found 12 numbers; the template has 13"),
        (AWR.replace("1 2 25", "1 3 25"), "NHARM as 3"),
        (AWR.replace("V M M M M", "V M M M"), "no whole template"),
        (AWR[: AWR.index("1\n0.1")], "no records"),
        (nvna(TITLES).replace("2e9", "2.5e9"), "one row for each harmonic"),
        (nvna(TITLES).replace("VAR ssport(int) = 2\n", "", 1), "other variables"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(muf.InputError, match=rf"a\.mdf.*{message}"):
        muf.read(write(tmp_path / "a.mdf", text), scale=1)


@pytest.mark.parametrize(
    "titles",
    [
        "A1_wave(3) A2_wave(3) B1_wave(3) B2_wave(3)",
        "A1_re A1_im A2_re A2_im B1_re B1_im B2_re B2_im",
        "reA1 imA1 reA2 imA2 reB1 imB1 reB2 imB2",
        "a_1_real a_1_imag a_2_real a_2_imag b_1_real b_1_imag b_2_real b_2_imag",
    ],
)
def test_titles_count_for_more_than_the_usual_order(tmp_path, titles):
    waves = muf.read(write(tmp_path / "a.mdf", nvna(f"freq {titles}")), scale="rms")
    assert [waves[name].nominal[0] for name in ("A21", "B11", "B21")] == [1 + 2j, 3 + 4j, 5 + 6j]


def test_the_unit_of_the_frequencies(tmp_path):
    text = nvna(TITLES).replace("e9 ", " ")
    waves = muf.read(write(tmp_path / "a.mdf", text.replace("freq", "Freq_GHz")), scale="rms")
    assert waves.freq_hz.tolist() == [1e9, 1e9]
    with pytest.warns(muf.MufWarning, match='implausible.*unit = "GHz"'):
        muf.read(write(tmp_path / "a.mdf", text), scale="rms")
    assert muf.read(write(tmp_path / "a.mdf", AWR), fundamental="3 GHz", unit="GHz").freq_hz.tolist() == [3e9, 3e9]


def test_a_scale_that_the_drive_contradicts(tmp_path):
    with pytest.warns(muf.MufWarning, match='is "rms"; check the `scale`'):
        waves = muf.read(write(tmp_path / "a.mdf", nvna(TITLES)), scale="peak-volts")
    np.testing.assert_allclose(waves["B21"].nominal, 0.5 + 0.6j)


def test_awr_with_one_supply_and_an_impedance_for_each_side(tmp_path):
    text = AWR.replace("V V V V V V V V V", "V V V V V M M V V").replace(" -0.3 0 3", " 3")
    text = text.replace("Z0(3) GammaS1(3)", "Z0SOURCE(3) Z0LOAD(3)").replace("25 0 0 0", "25 0 10 0")
    waves = muf.read(write(tmp_path / "a.mdf", text))
    assert waves.i_dc.nominal.sel(supply=[2]).values.tolist() == waves.i_dc.nominal.values.tolist() == [[0.036], [0.05]]
    assert waves.reference.ohms == (25, 10)


@pytest.mark.parametrize(
    ("titles", "columns", "message"),
    [
        ("f A1_mag A1_deg B1_mag B1_deg A2_mag A2_deg B2_mag B2_deg", {}, "sizes and angles"),
        (f"{TITLES}\n# GHz S MA R 50", {}, "option line"),
        (TITLES, {"b2": "A2"}, "A2 as both a2 and b2"),
    ],
)
def test_waves_that_would_be_misread_are_refused(tmp_path, titles, columns, message):
    with pytest.raises(muf.InputError, match=message):
        muf.read(write(tmp_path / "a.mdf", nvna(titles)), scale="rms", columns=columns)
