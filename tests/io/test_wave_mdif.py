import numpy as np
import pytest
from foreign_files import AWR, TITLES, nvna
from study.synthetic import write

import muf


def test_awr_load_pull(tmp_path):
    found = muf.read(write(tmp_path / "a.dat", AWR))
    assert found.freq_hz.tolist() == [2e9, 2e9]
    assert found.reference.ohms == (25,)
    np.testing.assert_allclose(abs(found["A11"].nominal) ** 2, [0.02, 0.08])
    np.testing.assert_allclose(found["B22"].nominal * np.sqrt(2), [0.7 + 0.8j, 0.9 + 1j])
    assert found["i2_dc"].nominal.values.tolist() == [0.036, 0.05]
    assert found.labels == ["iPower", "GammaL1_re", "GammaL1_im"]
    assert found.a.coords["GammaL1_im"].values.tolist() == [0.2, 0.4]

    muf.save(found, tmp_path / "a.csv")
    np.testing.assert_allclose(muf.read(tmp_path / "a.csv").b.nominal, found.b.nominal, rtol=1e-11)


def test_awr_columns_are_read_by_name(tmp_path):
    text = AWR.replace("a1(3) b1(3) a2(3) b2(3)", "b2(3) b1(3) a2(3) a1(3)").replace("iPower(0)", "F1(1)")
    found = muf.read(write(tmp_path / "a.mdf", text), unit="GHz")
    assert found.freq_hz.tolist() == [1e9, 2e9]
    np.testing.assert_allclose(found["A11"].nominal * np.sqrt(2), [5 + 6j, 7 + 8j])


def test_an_nvna_export_with_its_columns_mapped(tmp_path):
    path = write(tmp_path / "a.mdf", nvna("F(real) p(complex) q(complex) x(real) y(real) s(complex)"))
    columns = {"a1": "p", "b1": "q", "a2": ["x", "y"], "b2": "s"}
    found = muf.read(path, columns=columns, scale=2)
    assert (found["A21"].nominal[0], found["B22"].nominal[1]) == (6 + 8j, 14 + 16j)
    assert found.a.coords["note"].values.tolist() == ["a ! b"] * 2
    assert len(muf.read(path, columns=columns, scale=2, at={"AN_1_1": 0}).freq_hz) == 1
    with pytest.raises(muf.InputError, match="name them as in columns"):
        muf.read(path)


def test_the_scale_is_never_assumed(tmp_path):
    with pytest.warns(muf.MufWarning, match='scale is "peak-volts"'):
        found = muf.read(write(tmp_path / "a.mdf", nvna(TITLES, size=10)))
    np.testing.assert_allclose(abs(found["A11"].nominal) ** 2, [1e-4, 1e-3])
    with pytest.raises(muf.InputError, match="set the option `scale`"):
        muf.read(write(tmp_path / "a.mdf", nvna(TITLES, size=3)))


def test_unknown_titles_in_the_usual_order(tmp_path):
    with pytest.warns(muf.MufWarning, match="are taken as the frequency, A1, B1, A2 and B2"):
        found = muf.read(write(tmp_path / "a.mdf", nvna("x(1) p(3) q(3) r(3) s(3)")), scale="rms")
    assert found["B21"].nominal[0] == 5 + 6j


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
