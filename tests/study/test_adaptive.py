import pandas as pd
import pytest

import muf
from muf.engine.monte_carlo.accuracy import SAMPLING_ERRORS, tolerance


def study(folder, keys):
    (folder / "load.s1p").write_text("# GHz S RI R 50\n1 0.5 0.1\n2 0.4 0.2\n")
    (folder / "study.toml").write_text(f'[uncertainty]\n{keys}\n[dut.load]\nmeasured = "load.s1p"\nnoise = 0.03\n')
    return folder / "study.toml"


def test_a_study_samples_until_its_figures_are_stable(tmp_path):
    run = muf.run_study(study(tmp_path, 'samples = "adaptive"\ndigits = 2'), tmp_path / "out")
    count, table = run.settings["samples"], run.tables["load"]
    assert 100_000 < count < 1_000_000 and not run.warnings
    assert (2 * table[list(SAMPLING_ERRORS)].max(axis=1) <= tolerance(table["u_mc"], table["nominal"], 2)).all()
    assert table["high"][0] == pytest.approx(0.5 + 1.95996 * 0.03, abs=5e-4)
    assert muf.load(tmp_path / "out/load.nc").s.sample_count == count
    assert "its adaptive procedure" in (tmp_path / "out/report.html").read_text("utf-8")
    pd.testing.assert_frame_equal(muf.run_study(tmp_path / "study.toml", samples=count).tables["load"], table)
    verdicts = pd.read_csv(tmp_path / "out/load.budget.csv").groupby("part")["first_order"].unique()
    assert list(verdicts["re"]) == ["agrees"] and list(verdicts["db"]) == ["differs"]  # dB bends by 0.07 dB here


def test_a_study_that_may_not_sample_enough_says_so(tmp_path):
    run = muf.run_study(study(tmp_path, "digits = 3\nmax_samples = 2e4"), samples="adaptive")
    assert run.settings["samples"] == 20_000
    assert "load is not stable to 3 significant" in run.warnings[0]


def test_another_word_for_samples_is_refused(tmp_path):
    with pytest.raises(muf.InputError, match=r"uncertainty\.samples is 'many'; expected a whole number.*adaptive"):
        muf.run_study(study(tmp_path, 'samples = "many"'))


@pytest.mark.parametrize("saved", [1000, 15_000])
@pytest.mark.parametrize("use", ["calibration", "dut"])
def test_adaptive_sampling_stops_at_what_a_saved_file_holds_and_says_so(tmp_path, saved, use):
    for name, gamma in {"short": -0.9, "open": 0.8, "load": 0.05, "d": 0.5}.items():
        (tmp_path / f"{name}.s1p").write_text(f"# GHz S RI R 50\n1 {gamma} 0.1\n")
    standards = "".join(f'{name} = "{name}.s1p"\n' for name in ("short", "open", "load"))
    dut = '[dut.d]\nmeasured = "d.s1p"\n'
    (tmp_path / "a.toml").write_text(
        f'[calibration]\nmethod = "one-port"\nnoise = 0.007\n[calibration.standards]\n{standards}{dut}'
    )
    muf.run_study(tmp_path / "a.toml", tmp_path / "a", samples=saved, report=False)
    rest, limit = {
        "calibration": (f'[calibration]\nmethod = "saved"\nfile = "a/calibration.nc"\n{dut}', "the saved calibration"),
        "dut": ('[dut.d]\nmeasured = "a/d.nc"\n', "its saved input"),
    }[use]
    (tmp_path / "b.toml").write_text(f'[uncertainty]\nsamples = "adaptive"\ndigits = 2\n{rest}')
    run = muf.run_study(tmp_path / "b.toml")
    assert run["d"].s.sample_count == saved
    assert any(f"after {saved:,} samples, all that {limit} allows" in warning for warning in run.warnings)


def test_a_port_is_not_picked_twice_for_a_verification(tmp_path):
    path = study(tmp_path, "samples = 0")
    path.write_text(path.read_text() + '[verify.check]\ndata = "load"\ncertificate = "load.s1p"\nport = 2\n')
    with pytest.raises(muf.InputError, match=r"verify\.check: port: 'load' is a one-port already"):
        muf.run_study(path)


def test_a_standard_as_its_own_device_has_nothing_to_check_or_to_settle(tmp_path):
    for name, gamma in {"short": -0.9, "open": 0.8, "load": 0.05}.items():
        (tmp_path / f"{name}.s1p").write_text(f"# GHz S RI R 50\n1 {gamma} 0.1\n2 {gamma} -0.23\n")
    standards = "".join(f'{name} = "{name}.s1p"\n' for name in ("short", "open", "load"))
    duts = "".join(f'[dut.{name}]\nmeasured = "{name}.s1p"\n' for name in ("short", "load"))
    (tmp_path / "a.toml").write_text(
        f'[calibration]\nmethod = "one-port"\nnoise = 0.002\n[calibration.standards]\n{standards}{duts}'
    )
    run = muf.run_study(tmp_path / "a.toml", samples="adaptive")
    assert run.settings["samples"] < 40_000 and not run.warnings
    assert all((run.tables[name]["first_order"] != "differs").all() for name in ("short", "load"))


def test_a_small_true_spread_is_not_taken_for_rounding_error():
    assert (muf.normal("z", 0j, 1e-16).accuracy()["first_order"] != "").all()
