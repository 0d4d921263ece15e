"""Whole studies against results that others computed: scikit-rf, METAS UncLib and ngspice. `-s` prints each figure."""

import numpy as np
import pandas as pd
import pytest
import skrf
from support.figures import measured

import muf


def touchstone(path):
    return skrf.io.Touchstone(str(path))


def distance(run, name, expected):
    return np.abs(run[name].s.nominal.values - expected.s)


@pytest.fixture(scope="module")
def wafer(data):
    return muf.run_study(data / "mtrl_wafer/study.toml")


@pytest.fixture(scope="module")
def amplifier(data):
    return muf.run_study(data / "nvna_amplifier/study.toml", samples=400)


@pytest.mark.parametrize("algorithm", ["tug", "nist"])
def test_wafer_values(data, wafer, algorithm):
    errors = distance(wafer, "line_5250", touchstone(data / f"mtrl_wafer/expected_skrf_{algorithm}.s2p"))
    measured(f"wafer |dS| from {algorithm}, 95th percentile", np.percentile(errors, 95), 2e-3)
    measured(f"wafer |dS| from {algorithm}, most", errors.max(), 1e-2)


def test_wafer_gamma(data, wafer):
    expected = pd.read_csv(data / "mtrl_wafer/expected_skrf_tug_gamma.csv")
    for name, parts in (("gamma", ("gamma_re_Np_per_m", "gamma_im_rad_per_m")), ("ereff", ("ereff_re", "ereff_im"))):
        actual = wafer["calibration"][name].nominal.values
        errors = np.abs(actual / (expected[parts[0]] + 1j * expected[parts[1]]) - 1)
        measured(f"wafer {name}, most relative difference", errors.max(), 2e-3)


def test_wafer_uncertainty(data, wafer):
    expected = pd.read_csv(data / "mtrl_wafer/expected_uncertainty.csv")
    by_source = expected.pivot_table("u", ["freq_hz", "quantity", "part"], "source")
    total = np.sqrt((by_source[["line_noise", "reflect_noise", "length"]] ** 2).sum(axis=1, skipna=False)).dropna()
    table = wafer.tables["line_5250"].astype({"freq_hz": np.int64}).set_index(["freq_hz", "quantity", "part"])
    rows = table.loc[total.index]
    assert len(rows) > 400
    measured("wafer u_linear, 95th percentile", np.percentile(np.abs(rows["u_linear"] / total - 1), 95), 0.05)
    measured("wafer u_mc, median", np.median(np.abs(rows["u_mc"] / total - 1)), 0.04)
    noise = np.hypot(by_source["line_noise"], by_source["reflect_noise"])
    errors = np.abs(table.loc[noise.index, "u: receiver noise"] / noise - 1)
    measured("wafer noise alone, 95th percentile", np.percentile(errors, 95), 0.05)


def test_pcb_values_and_type_a(data):
    run = muf.run_study(data / "mtrl_pcb/study.toml", samples=0)
    expected = pd.read_csv(data / "mtrl_pcb/expected_skrf_five_sweeps.csv")
    table = run.tables["line_30"].assign(freq_hz=lambda frame: frame["freq_hz"].round().astype(np.int64))
    both = expected.merge(table, on=["freq_hz", "quantity", "part"], suffixes=("_expected", ""))
    assert len(both) == len(expected)
    squares = (both["nominal"] - both["nominal_expected"]) ** 2
    errors = np.sqrt(squares.groupby([both["freq_hz"], both["quantity"]]).sum())
    measured("pcb |dS|, 95th percentile", np.percentile(errors, 95), 5e-3)
    measured("pcb Type A, median", np.median(np.abs(both["u_linear"] / both["u"] - 1)), 0.03)
    assert both["dof"].between(4 - 1e-9, 40).all()
    assert not run.warnings


def test_fr4_values_and_unusable_band(data):
    run = muf.run_study(data / "mtrl_fr4/study.toml", samples=0)
    expected = touchstone(data / "mtrl_fr4/expected_skrf_tug.s2p")
    errors = distance(run, "step_line", expected)[expected.f <= 14e9]
    measured("fr4 |dS| to 14 GHz, 95th percentile", np.percentile(errors, 95), 7e-3)
    (warning,) = run.warnings
    assert "unusable at 16." in warning
    assert "to 20 GHz" in warning


def test_amplifier_waves(data, amplifier):
    truth = pd.read_csv(data / "nvna_amplifier/expected_tickled_waves.csv").sort_values(["state", "harmonic", "port"])
    for name in "ab":
        actual = getattr(amplifier["tickled"], name).nominal.values.ravel()
        measured(
            f"amplifier {name} waves, most", np.abs(actual - truth[f"{name}_re"] - 1j * truth[f"{name}_im"]).max(), 1e-6
        )


def against_ngspice(data, run, name):
    expected = pd.read_csv(data / f"nvna_amplifier/expected_{name}.csv").set_index(["load", "drive_dbm"])
    for metric in ("pout_dbm", "gain_db", "pae_pct"):
        expected[f"{metric} error"] = (run[name][metric].nominal.to_series() - expected[metric]).abs()
    expected["u"] = run[name]["pout_dbm"].u().to_series()
    expected["u_mc"] = run[name]["pout_dbm"].u("monte-carlo").to_series()
    return expected.reset_index()


def test_one_stage(data, amplifier):
    rows = against_ngspice(data, amplifier, "one_stage").query("load in ['matched', 'g10']")
    assert len(rows) == 10
    measured("one stage to 1 dBm, dB", rows.query("drive_dbm <= 1")["pout_dbm error"].max(), 0.005)
    measured("one stage above, dB", rows.query("drive_dbm > 1")["pout_dbm error"].max(), 0.1)
    measured("one stage PAE, points", rows["pae_pct error"].max(), 0.5)
    np.testing.assert_allclose(rows["gain_db error"], rows["pout_dbm error"], atol=1e-6)


def test_two_stages(data, amplifier):
    rows = against_ngspice(data, amplifier, "two_stages")
    measured("two stages to -13 dBm, dB", rows.query("drive_dbm <= -13")["pout_dbm error"].max(), 0.005)
    measured("two stages above, dB", rows.query("drive_dbm > -13")["pout_dbm error"].max(), 0.05)
    measured("two stages PAE, points", rows["pae_pct error"].max(), 0.5)


@pytest.mark.parametrize("name", ["one_stage", "two_stages"])
def test_power_uncertainty_follows_the_slope(data, amplifier, name):
    rows = against_ngspice(data, amplifier, name).query("load == 'matched'")
    implied = 10 / np.log(10) * 0.024 * np.abs(1 - rows["slope"])
    measured(f"{name} u(pout) from slope, dB", np.abs(rows["u"] - implied).max(), 0.003)
    np.testing.assert_allclose(rows["u_mc"], rows["u"], rtol=0.15)


def test_strained_loads_are_named(amplifier):
    (warning,) = [text for text in amplifier.warnings if text.startswith("circuit.one_stage")]
    assert "A21 is no longer small" in warning
    assert all(load in warning for load in ("g20", "g30", "g40", "g50"))
    assert "g10" not in warning
    assert "matched" not in warning


def test_operating_points_are_found_from_the_waves(amplifier):
    fitted = muf.fit_x_parameters(amplifier["tickled"])
    np.testing.assert_allclose(fitted["XF21"].nominal, amplifier["amp"]["XF21"].nominal, rtol=1e-12)
