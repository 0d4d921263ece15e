"""Studies of each calibration method, written here for the reference data. `-s` prints each figure."""

import json

import numpy as np
import pandas as pd
import pytest
import skrf
from support.figures import measured

import muf


def run(tmp_path, folder, text, out=None, **options):
    """`@name@` in the text is that file of `folder`."""
    parts = text.split("@")
    parts[1::2] = [json.dumps((folder / name).as_posix()) for name in parts[1::2]]
    (tmp_path / "study.toml").write_text("".join(parts), "utf-8")
    return muf.run_study(tmp_path / "study.toml", out, **{"samples": 0} | options)


def expected(path):
    return skrf.io.Touchstone(str(path)).s


def solt_coax(method):
    text = f'[calibration]\nmethod = "{method}"\n'
    if method == "solt":
        text += "thru = { measured = @mean/thru.s2p@, definition = @definitions/Thru(ff)_101504.s2p@ }\n"
    else:
        text += "thru = @mean/thru.s2p@\nswitch_terms = @mean/thru_switch.s2p@\n"
    text += "[calibration.standards]\n"
    for name, serial in (("match", 101170), ("open", 101165), ("short", 101180)):
        text += f"{name} = {{ port1 = @mean/{name}_p1.s2p@, port2 = @mean/{name}_p2.s2p@, "
        text += f"definition = @definitions/{name}(f)_{serial}.s1p@ }}\n"
    for name in ("mismatch", "offsetshort", "thru_short"):
        text += "".join(
            f"[dut.{name}_{port}]\nmeasured = @mean/{name}_p{port}.s2p@\nport = {port}\n" for port in (1, 2)
        )
    return text + "[dut.adapter]\nmeasured = @mean/thru.s2p@\n"


def worst_reflection(results, name, path):
    return max(
        np.abs(results[f"{name}_{at + 1}"]["S11"].nominal - expected(path)[:, at, at]).max().item() for at in (0, 1)
    )


def test_unknown_thru_on_coax(data, tmp_path):
    folder = data / "solt_coax"
    checks = "".join(
        f'[verify.check_{name}_{port}]\ndata = "{name}_{port}"\ncertificate = @definitions/{name}_female.csv@\n'
        for name in ("mismatch", "offsetshort")
        for port in (1, 2)
    )
    results = run(tmp_path, folder, solt_coax("unknown-thru") + checks, tmp_path / "out")
    for name in ("mismatch", "offsetshort"):
        measured(
            f"unknown thru, {name}", worst_reflection(results, name, folder / f"expected_skrf_solr_{name}.s2p"), 1e-12
        )
    errors = np.abs(results["adapter"].s.nominal.values - expected(folder / "expected_skrf_solr_thru.s2p"))
    measured("unknown thru, adapter", errors.max(), 1e-12)
    assert not [warning for warning in results.warnings if "fail" in warning or warning.startswith("calibration")]

    distances = []
    for name in ("mismatch", "offsetshort"):
        rows = np.loadtxt(folder / f"definitions/{name}_female.csv", delimiter=",", skiprows=1)
        _, ours, theirs = np.intersect1d(results["adapter"].freq_hz, rows[:, 0], return_indices=True)
        for port in (1, 2):
            error = results[f"{name}_{port}"]["S11"].nominal.values[ours, None].view(float) - rows[theirs, 1:3]
            distances += np.einsum(
                "fi,fij,fj->f", error, np.linalg.inv(rows[theirs, 3:].reshape(-1, 2, 2)), error
            ).tolist()
    assert len(distances) == 324
    measured("verification devices, largest chi-square", max(distances), 5.991)


def test_solt_on_coax(data, tmp_path):
    folder = data / "solt_coax"
    results = run(tmp_path, folder, solt_coax("solt"))
    measured("solt", worst_reflection(results, "thru_short", folder / "expected_skrf_solt_thru_short.s2p"), 1e-12)
    np.testing.assert_allclose(
        results["adapter"].s.nominal, expected(folder / "definitions/Thru(ff)_101504.s2p")[1:], atol=1e-12
    )


def tier(key, number, names, suffix=""):
    lines = (
        f"{name} = {{ measured = @tier{number}/measured/{name}{suffix}.s1p@, "
        f"definition = @tier{number}/ideals/{name}.s1p@ }}\n"
        for name in names
    )
    return f'[{key}]\nmethod = "one-port"\nnoise = 1e-3\n[{key}.standards]\n' + "".join(lines)


def test_one_port_in_two_tiers_and_saved(data, tmp_path):
    folder, dut = data / "sol_wr1p5", "[dut.ds1]\nmeasured = @tier2/measured/ds1,0.s1p@\nnoise = 1e-3\n"
    names, shorts = ("ds", "load", "ro", "short"), [f"ds{number}" for number in range(1, 6)]
    first = run(tmp_path, folder, tier("calibration", 1, names) + dut, tmp_path / "first", samples=200)
    errors = np.abs(first["ds1"].s.nominal.values - expected(folder / "expected_skrf_oneport_tier1_ds1.s1p"))
    measured("one-port", errors.max(), 1e-12)

    later = run(tmp_path, folder, '[calibration]\nmethod = "saved"\nfile = "first/calibration.nc"\n' + dut, samples=200)
    difference = later["ds1"].s - muf.load(tmp_path / "first/ds1.nc").s
    assert difference.u().max() < 1e-12 and abs(difference.samples).max() < 1e-12
    with pytest.raises(muf.InputError, match="has 200 samples of seed 0, and this study asks for 200 of seed 1"):
        muf.run_study(tmp_path / "study.toml", samples=200, seed=1)

    second = tier("calibration", 2, shorts, ",0")
    inline = run(tmp_path, folder, second + tier("calibration.first_tier", 1, names) + dut)
    stored = run(tmp_path, folder, second.replace("noise", 'first_tier = "first/calibration.nc"\nnoise') + dut)
    np.testing.assert_allclose(stored["ds1"].s.u(), inline["ds1"].s.u(), rtol=1e-9)

    def load(path):
        return skrf.Network(frequency=skrf.Frequency.from_f(first["ds1"].freq_hz, unit="hz"), s=expected(folder / path))

    first_tier = skrf.calibration.OnePort(
        *([load(f"tier1/{kind}/{name}.s1p") for name in names] for kind in ("measured", "ideals"))
    )
    seen = [first_tier.apply_cal(load(f"tier2/measured/{name},0.s1p")) for name in shorts]
    second_tier = skrf.calibration.OnePort(seen, [load(f"tier2/ideals/{name}.s1p") for name in shorts])
    measured(
        "second_tier tiers", np.abs(inline["ds1"].s.nominal.values - second_tier.apply_cal(seen[0]).s).max(), 1e-11
    )


WR10 = """
[calibration]
method = "multiline-trl"
ereff = 1
cutoff = "59 GHz"
switch_terms = { forward = @forward switch term.s1p@, reverse = @reverse switch term.s1p@ }
lines = { thru = { measured = @thru.s2p@, length = 0 }, line = { measured = @line.s2p@, length = "0.877 mm" } }
reflects.short = { measured = @reflect.s2p@, estimate = -1 }
[dut.device]
measured = @mismatched line.s2p@
"""


def test_waveguide_trl(data, tmp_path):
    folder = data / "trl_wr10"
    results = run(tmp_path, folder, WR10)
    errors = np.abs(results["device"].s.nominal.values - expected(folder / "expected_skrf_trl.s2p"))
    assert not results.warnings

    def load(name):
        parsed = skrf.io.Touchstone(str(folder / name))
        return skrf.Network(frequency=skrf.Frequency.from_f(parsed.f, unit="hz"), s=parsed.s)

    switch = [load(f"{way} switch term.s1p") for way in ("forward", "reverse")]
    peer = skrf.calibration.TUGMultilineTRL(
        [load("thru.s2p"), load("line.s2p")], [0, 0.877e-3], 0.5, [load("reflect.s2p")], [-1], switch_terms=switch
    ).apply_cal(load("mismatched line.s2p"))
    peer_errors = np.abs(peer.s - expected(folder / "expected_skrf_trl.s2p"))
    measured(
        "waveguide TRL from scikit-rf's multiline", np.abs(results["device"].s.nominal.values - peer.s).max(), 1e-9
    )
    # The expected file is a least-squares fit of all standards, which spreads their misfit in another way.
    measured("waveguide TRL from the expected file, median", np.median(errors), np.median(peer_errors) + 1e-9)
    measured("waveguide TRL from the expected file, most", errors.max(), peer_errors.max() + 1e-9)


@pytest.mark.parametrize("source", ["reflect_asymmetry", "line_mismatch"])
def test_imperfect_standards_on_wafer(data, tmp_path, source):
    folder = data / "mtrl_wafer"
    text = (
        (folder / "study.toml")
        .read_text("utf-8")
        .replace('"MPI', "@MPI")
        .replace('"VNA', "@VNA")
        .replace('.s2p"', ".s2p@")
    )
    text = text.replace("noise = 0.002", "mismatch = 0.002").replace("estimate = -1", "estimate = -1, asymmetry = 0.01")
    table = run(tmp_path, folder, text).tables["line_5250"].astype({"freq_hz": np.int64})
    rows = pd.read_csv(folder / "expected_uncertainty.csv").query(f"source == '{source}'")
    # That program takes a b as N11/N22, which makes a reciprocal device non-reciprocal. With the determinant, as here
    # and in scikit-rf, S12 has the uncertainty of S21.
    rows = pd.concat([rows.query("quantity != 'S12'"), rows.query("quantity == 'S21'").assign(quantity="S12")])
    rows = rows.merge(table, on=["freq_hz", "quantity", "part"])
    ours = rows[f"u: {source.replace('_', ' ')}"]
    zero = rows["u"] < 1e-15  # asymmetry does not reach the transmission
    assert len(rows) == 600 and (ours[zero] < 1e-10).all()
    measured(f"wafer {source}, 95th percentile", np.percentile(np.abs(ours / rows["u"] - 1)[~zero], 95), 0.05)


def test_rtl_measures_constant_loads(data, tmp_path):
    folder = data / "rtl_transistor"
    text = (folder / "study.toml").read_text("utf-8").split("[model")[0]
    text = text.replace('"raw/', "@raw/").replace('"power_', "@power_").replace('.csv"', ".csv@")
    results = run(tmp_path, folder, text)
    waves = results["sweeps"]
    loads = (waves["A21"] / waves["B21"]).nominal
    for name in ("first", "second"):
        reflections = loads.values[loads["load"] == name]
        measured(f"rtl load '{name}', spread", np.abs(reflections - reflections.mean()).max(), 1e-6)
    assert not results.warnings
