"""Time-domain models from a study file: on the virtual amplifier, and against ngspice and a measured MMIC."""

import re

import numpy as np
import pandas as pd
import pytest
from models.time_domain.test_time_domain_export import export_error
from support.figures import measured
from support.scattered import respond, scattered

import muf
from muf.engine.monte_carlo import checkpoints
from muf.io.waves.wave_table import wave_table_text
from muf.models.wave_data import select

MODEL = """
[dut.waves]
measured = "waves.csv"
noise = 1e-6

[model.net]
kind = "td-phd"
data = "waves"
units = 6
iterations = 45
"""
USES = """
[model.cubic]
kind = "td-mtd"
data = "waves"
order = 3
taps = 4
hold_out = 0.2
group_by = "level"

[circuit.stage]
drive_dbm = -8
parts.fet = { model = "net", nodes = ["in", "drain"] }
parts.line = { kind = "line", nodes = ["drain", "out"], degrees = "45 ± 1" }

[load_pull.pull]
chain = "net"
drive_dbm = -8
radius = 0.2
rings = 2
best_for = "pout_dbm"
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "waves.csv").write_text(wave_table_text(scattered(100, harmonics=1), "simulated"), "utf-8")

    def write(text):
        (tmp_path / "study.toml").write_text(text, "utf-8")
        return tmp_path / "study.toml"

    return write


@pytest.mark.slow
def test_netlists_load_pull_and_the_comparison_take_them(study, tmp_path):
    run = muf.run_study(study(MODEL + USES), tmp_path / "out", samples=300)
    assert any("group_by has no effect" in warning for warning in run.warnings)
    assert run["cubic"].taps.count == 4

    gamma = np.r_[0, run["pull"].gamma]
    a = np.outer(1 + 0 * gamma, [10 ** (-38 / 20), 0])[:, None]
    for _ in range(40):
        b21 = respond(a)[0][:, 0, 1]
        a[:, 0, 1] = gamma * b21
    through = run["stage"]["B21"]
    assert through.nominal.item() == pytest.approx(b21[0] * np.exp(-0.25j * np.pi), rel=1e-3)
    assert np.angle(through, deg=True).u().item() == pytest.approx(1, rel=1e-3)
    pout = run["pull"]["pout_dbm"]
    np.testing.assert_allclose(pout.nominal, 10 * np.log10(abs(b21) ** 2 * (1 - abs(gamma) ** 2))[1:] + 30, atol=0.005)
    np.testing.assert_allclose(pout.u("monte-carlo"), pout.u(), rtol=0.15)

    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    table = re.search(r'<section id="models">.*?</section>', page, re.DOTALL)[0]
    assert re.findall(r"<tr><td>(\d)</td><td>(\w+)<small>", table) == [("1", "net"), ("2", "cubic")]
    assert "Held-out NMSE, over all harmonics of a port" in page
    muf.write_equations(muf.load(tmp_path / "out" / "net.nc"), tmp_path / "again.txt")
    assert (tmp_path / "again.txt").read_bytes() == (tmp_path / "out" / "net.equations.txt").read_bytes()


def test_an_interrupted_training_goes_on_where_it_stopped(study, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "_WORTH_SECONDS", 0)
    path, steps = study(MODEL), []

    def interrupt(what, done, total):
        if what == "model.net" and done == 25:
            raise KeyboardInterrupt

    def record(what, done, total):
        steps.extend([done] if what == "model.net" and total else [])

    with pytest.raises(KeyboardInterrupt):
        muf.run_study(path, tmp_path / "out", samples=0, report=False, progress=interrupt)
    resumed = muf.run_study(path, tmp_path / "out", samples=0, report=False, progress=record)
    assert steps[0] == 20
    expected = muf.run_study(path, samples=0)
    pd.testing.assert_frame_equal(resumed.tables["net"], expected.tables["net"], check_exact=True)
    np.testing.assert_array_equal(resumed["net"]._history, expected["net"]._history)


def test_a_refusal_names_the_study_and_the_model(study):
    with pytest.raises(muf.InputError, match=r"study.toml: model.net: .*waves.csv has 100 states, too few for"):
        muf.run_study(study(MODEL.replace("units = 6", "units = 40")), samples=0)


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("time_domain")
    return muf.run_study(data / "nvna_amplifier" / "time_domain.toml", out, samples=0, report=False), out


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::muf.MufWarning")
@pytest.mark.parametrize(
    ("name", "dut", "nmse_db", "limit_db"),
    [("td_phd", "random_harmonic", -40, 0.1), ("td_mtd", "three_frequencies", -35, 0.25)],
)
def test_against_ngspice(data, run, name, dut, nmse_db, limit_db):
    run, out = run
    measured(f"{name}: worst held-out NMSE of a port (dB)", run[name].port_nmse_db.max(skipna=False).item(), nmse_db)
    measured(f"{name}: held-out NMSE of the drain current (dB)", run[name].held_out_nmse_db["i2_dc"], -50)
    expected = pd.read_csv(data / "nvna_amplifier" / "expected_one_stage.csv").set_index(["load", "drive_dbm"])
    pout = run[f"with_{name}"]["pout_dbm"]
    assert pout.size == len(expected)
    error = pout.nominal.to_series() - expected["pout_dbm"]
    measured(f"{name}: output power against ngspice (dB)", error.abs().max(skipna=False), limit_db)
    if name == "td_phd":  # the other lacks the harmonic loads, and says so
        budget = pout.budget("origin")
        u_of_model = np.sqrt(sum(budget[origin] ** 2 for origin in ("model fit", "model form", "interpolation")))
        ratio = error / u_of_model.to_series()
        measured(f"{name}: that error over the model's own u, rms", np.sqrt((ratio**2).mean()), 1.5)
    implied = 10 / np.log(10) * 0.024 * (1 - expected["slope"]).abs()
    error = pout.budget("origin")["power calibration"].to_series() - implied
    measured(f"{name}: u from the power calibration against the slope (dB)", error.abs().max(skipna=False), 0.01)

    states, text = run[dut], (out / f"{name}.equations.txt").read_text("utf-8")
    by_fundamental = (
        select(states, state=np.flatnonzero(states.freq_hz == freq_hz)[:60]) for freq_hz in np.unique(states.freq_hz)
    )
    # They differ by what the model's own samples of a period alias, which must be far below its error.
    measured(
        f"{name}: exported equations", max(export_error(run[name], text, subset) for subset in by_fundamental), 1e-4
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::muf.MufWarning")
def test_the_defaults_fit_a_measured_mmic(data):
    with muf.settings(samples=0):
        kept, held_out = muf.hold_out(muf.read(data / "loadpull_mmic" / "waves.csv"))
        validation = muf.validate(muf.fit_td_phd(kept), held_out)
    measured("td_phd: held-out NMSE of the MMIC's B21 (dB)", validation.nmse_db["B21"], -50)
    assert validation.inside["B21"] == pytest.approx(0.95, abs=0.04)
