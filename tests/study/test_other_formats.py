"""Other programs' files as a study's measurements and models."""

import numpy as np
import pytest
from support.foreign_files import AWR, HEAD, LENGTH, MDIF, WIDTH, S, block, nist, nvna
from support.synthetic import GHZ, write

import muf
from muf.study import schema
from muf.study.checking import check_study
from muf.study.sources import Sources


def study(folder, *lines):
    return write(folder / "study.toml", *lines)


@pytest.mark.parametrize(
    ("samples", "draw", "kept"), [(0, "false", 0), (5, "false", 5), (50, "false", 12), (50, "true", 50)]
)
def test_a_meas_file_brings_its_uncertainty(tmp_path, samples, draw, kept):
    nist(tmp_path / "data")
    path = study(tmp_path, "[dut.a]", f"measured = {{ file = 'data/a.meas', draw = {draw} }}", "noise = 0.01")
    run = muf.run_study(path, samples=samples)
    loaded = run.results["a"].s
    np.testing.assert_allclose(loaded.real.u() ** 2, WIDTH.real**2 + LENGTH.real**2 + 1e-4, rtol=1e-6)
    assert loaded.sample_count == kept
    assert any("has 12 samples" in warning for warning in run.warnings) == (kept < samples)
    assert len(run.inputs) == 1 + 1 + 15


def test_other_folders_are_named_from_the_study(tmp_path):
    (tmp_path / "run").mkdir()
    nist(tmp_path / "store", home="../store").rename(tmp_path / "run" / "a.meas")
    with pytest.raises(muf.InputError, match="option `outside`"):
        muf.run_study(study(tmp_path, "[dut.a]", "measured = 'run/a.meas'"), samples=0)
    path = study(tmp_path, "[dut.a]", "measured = { file = 'run/a.meas', outside = 'store' }")
    assert len(muf.run_study(path, samples=0).results["a"].s.mechanisms) == 2


def test_each_format_as_a_dut(tmp_path):
    write(tmp_path / "awr.dat", AWR)
    write(tmp_path / "nvna.mdf", nvna("F(real) p(complex) q(complex) r(complex) s(complex)"))
    write(tmp_path / "sweep.mdf", *MDIF, "VAR a(real) = 2", *MDIF[1:3], "1e9 5 6", "2e9 7 8", "END")
    with muf.settings(samples=0):
        muf.save(muf.SParameters.from_arrays(GHZ * 1e9, muf.normal("x", S, 0.01)), tmp_path / "old.nc")
    path = study(
        tmp_path,
        "[dut]",
        "awr.measured = 'awr.dat'",
        "old.measured = 'old.nc'",
        "nvna.measured = { file = 'nvna.mdf', scale = 2, columns = { a1 = 'p', b1 = 'q', a2 = 'r', b2 = 's' } }",
        "one.measured = { file = 'sweep.mdf', at = { a = 2 } }",
        "both.measured = [{ file = 'sweep.mdf', at = { a = 1 } }, { file = 'sweep.mdf', at = { a = 2 } }]",
    )
    assert check_study(path).problems == []
    results = muf.run_study(path, tmp_path / "out", samples=0, report=False).results
    assert results["awr"]["i2_dc"].nominal[1] == 0.05
    assert results["nvna"]["B22"].nominal[0] == 14 + 16j
    assert (results["one"]["S11"].nominal[0], results["both"]["S11"].nominal[0]) == (5 + 6j, 3 + 4j)
    np.testing.assert_allclose(results["old"].s.u(), 0.01)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("{ file = 'a', scal = 1 }", "did you mean 'scale'"),
        ("{ scale = 1 }", "needs the key `file`"),
        ("{ file = 'a', scale = 'volts' }", "scale is 'volts'"),
        ("{ file = 'a', columns = { a1 = 3 } }", r"columns\.a1 is 3"),
    ],
)
def test_faults_of_the_table_form(tmp_path, table, message):
    with pytest.raises(muf.InputError, match=rf"dut\.a\.measured: .*{message}"):
        muf.run_study(study(tmp_path, "[dut.a]", f"measured = {table}"))


@pytest.mark.parametrize("saved", [False, True])
def test_a_model_from_a_file(tmp_path, saved):
    path = write(tmp_path / "amp.txt", HEAD, block(), block("VAR VDC_2(real) = 3", gain=0.5))
    if saved:
        muf.save(muf.load(path), tmp_path / "amp.nc")
        (tmp_path / "amp.nc").replace(path)
    section = schema.read_study(study(tmp_path, "[model.pa]", "file = 'amp.txt'", "at = { VDC_2 = 3 }"))[0].model["pa"]
    with pytest.warns(muf.MufWarning, match="counts as exact"):
        model = section.build("pa", {}, Sources(tmp_path))
    gain = muf.simulate_chain([model], [-5.0])["gain_db"].nominal.item()
    assert (model.name, gain) == ("pa", pytest.approx(20 * np.log10(2)))
    write(path, AWR)
    with pytest.raises(muf.InputError, match="holds Waves; expected a model"):
        section.model_copy(update={"at": None}).build("pa", {}, Sources(tmp_path))
