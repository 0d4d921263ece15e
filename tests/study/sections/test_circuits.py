"""Netlists, specifications and DC errors in a study file."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.virtual import tickled

import muf
from muf.cli import console
from muf.io.networks.touchstone import touchstone_text
from muf.io.waves.wave_table import wave_table_text

PAD = np.array([[0.05j, 0.8], [0.8, -0.04]])
MODEL = """
[dut.waves]
measured = "waves.csv"
dc = { v_gain = "1 ± 0.3%", i_gain = "1 ± 0.4%", i_noise = "1 uA" }

[dut.cable]
measured = "pad.s2p"
noise = 1e-3

[model.amp]
kind = "x-parameters"
data = "waves"
group_by = "level"
"""
STAGE = """
[circuit.stage]
drive_dbm = [-25, -10, 2]
compression_db = 1
impedance = 50
sweep.C1.value = ["0.1 pF", "127 fF"]
sources.off = ["0.1 @ 30 deg ± 0.01", 0]
loads = { matched = [0, 0], near = ["0.05j", 0.1] }

[circuit.stage.parts]
fixture = { data = "pad.s2p", nodes = "in gate", u = 0.002 }
Q1 = { model = "amp", nodes = "gate drain" }
C1 = { kind = "capacitor", nodes = "drain", value = "0.1 pF ± 5%" }
T1 = { kind = "line", nodes = "drain a", length = "10.0(1) mm", ereff = 2, loss_db = "0.1 dB" }
cable = { data = "cable", nodes = ["a", "out"] }

[circuit.stage.specs]
gain_db = { min = 4.9, drive_dbm = -25 }
p1db_out_dbm = { min = 0 }

[load_pull.best]
chain = "amp"
closed_form = true
drive_dbm = -10

[derived.lines]
kind = "waveforms"
data = "stage.Q1"
states = [1]
"""
PASSIVE = """
[circuit.filter]
drive_dbm = 0
freq_hz = ["1 GHz", "2 GHz"]
parts.pad = { kind = "attenuator", nodes = "in out", db = "10 ± 0.2 dB" }
specs.loss = { metric = "gain_db", min = -10.2 }
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "waves.csv").write_text(wave_table_text(tickled(np.arange(-28.0, 3, 3), below_db=25), "simulated"))
    (tmp_path / "pad.s2p").write_text(
        touchstone_text(muf.SParameters.from_arrays([1e9, 2e9], [PAD] * 2, impedance=50), [])
    )

    def write(text):
        (tmp_path / "study.toml").write_text(text, "utf-8")
        return tmp_path / "study.toml"

    return write


def test_a_study_gives_what_python_does(study, tmp_path):
    run = muf.run_study(study(MODEL + STAGE), samples=0)
    parts = {
        "fixture": muf.Part(run["cable"], "in", "gate"),
        "Q1": muf.Part(run["amp"], "gate", "drain"),
        "C1": muf.Part("capacitor", "drain", value=127e-15),
        "T1": muf.Part("line", "drain", "a", length=0.01, ereff=2, loss_db=0.1),
        "cable": muf.Part(run["cable"], "a", "out"),
    }
    ends = {"sources": {"off": [0.1 * np.exp(1j * np.pi / 6), 0]}, "loads": {"near": [0.05j, 0.1]}}
    with muf.settings(samples=0):
        expected = muf.simulate(parts, -10, impedance=50, **ends)["pae_pct"].nominal.item()
    pae = run["stage"]["pae_pct"].sel({"C1.value": 127e-15, "generator": "off", "load": "near", "drive_dbm": -10})
    assert pae.nominal.item() == pytest.approx(expected, rel=1e-9)
    origins = pae.budget("origin")
    for origin in ("tolerance of C1", "tolerance of T1", "tolerance of the source", "receiver noise", "model fit"):
        assert origins[origin].item() > 0
    assert pae.budget()["DC current gain"].item() == pytest.approx(0.004 * expected, rel=1e-4)
    assert run["stage.yield"].names == ["gain_db.min", "p1db_out_dbm.min"]
    with pytest.warns(muf.MufWarning, match="no longer small"):
        assert (run["best"]["gamma"] - muf.optimum_load(run["amp"], -10)["gamma"]).nominal.item() == 0
    assert run["lines"]["v2"].nominal.mean() == pytest.approx(2)


@pytest.mark.slow
def test_every_part_of_the_report_is_drawn(study, tmp_path):
    muf.run_study(study(MODEL + STAGE), tmp_path / "out", samples=40)
    report = (tmp_path / "out" / "report.html").read_text("utf-8")
    for words in ("Netlist", "P1dB out", "Load line of Q1", "Harmonic levels", "What to improve", "All limits at once"):
        assert words in report
    assert "100 fF, 127 fF" in report and "C1.value 127 fF" in report and "1.27e-13" not in report
    assert "the best of the sweep and the worst termination" in report
    assert len(pd.read_csv(tmp_path / "out" / "stage.yield.samples.csv")) == 40 * 2 * 2


def test_a_yield_needs_no_measurement_and_exports_its_samples(study, tmp_path):
    muf.run_study(study(PASSIVE), tmp_path / "out", samples=2000)
    rows = pd.read_csv(tmp_path / "out" / "filter.yield.csv").set_index(["quantity", "part"])
    joint, samples = rows.loc["all", "probability"], pd.read_csv(tmp_path / "out" / "filter.yield.samples.csv")
    assert joint["low"] < stats.norm.cdf(1) < joint["high"]
    assert joint["nominal"] == samples["conforms"].mean() == (samples["loss.min"] >= -10.2).mean()
    assert f"{100 * joint['nominal']:.1f}%" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_the_summary_gives_swept_values_their_units(study, capsys):
    swept = PASSIVE.replace("drive_dbm = 0", 'drive_dbm = 0\nsweep.C.value = ["127 fF"]', 1)
    swept = swept.replace("parts.pad", 'parts.C = { kind = "capacitor", value = "1 fF", nodes = "in" }\nparts.pad', 1)
    console.show(muf.run_study(study(swept), samples=0))
    shown = capsys.readouterr().out
    assert "C.value 127 fF, load matched, 0 dBm" in shown and "nan" not in shown


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"attenuator"', '"atenuator"', r"circuit.filter.parts.pad: .*did you mean 'attenuator'"),
        (" db = ", " dbs = ", r"parts.pad: unknown key 'dbs'"),
        ('"in out"', '"in out" }\nparts.C = { kind = "capacitor", value = "1 nH", nodes = "in"', r"parts.C: value"),
        ('"in out"', '"in ot"', "circuit.filter: no part has the node 'out'"),
        ('kind = "attenuator", nodes = "in out", db = "10 ± 0.2 dB"', 'model = "amp", nodes = "in out"', "no model"),
        ('kind = "attenuator", nodes = "in out", db = "10 ± 0.2 dB"', 'data = "x.s2p", nodes = "in out"', "x.s2p"),
        ("drive_dbm = 0", "drive_dbm = 0\nsweep.pad.bd = [1]", r"circuit.filter.sweep: no part has the value 'pad.bd'"),
        ("drive_dbm = 0", 'drive_dbm = 0\nchain = "a"', "either a `chain`"),
        ('"gain_db"', '"gain"', r"circuit.filter.specs: limit 'loss': .*did you mean 'gain_db'"),
        ("min = -10.2", 'min = -10.2, freq_hz = "3 GHz"', "no point has freq_hz"),
    ],
)
def test_bad_sections_are_refused(study, old, new, message):
    with pytest.raises(muf.InputError, match=f"study.toml: .*{message}"):
        muf.run_study(study(PASSIVE.replace(old, new, 1)), samples=0)


LOT = """
[circuit.{name}]
drive_dbm = 0
freq_hz = "1 GHz"
parts.A = {{ kind = "attenuator", nodes = "in a", db = {{ value = 10, u = 0.2, id = "lot" }} }}
parts.B = {{ kind = "attenuator", nodes = "a b", db = {{ value = 3, u = 0.1, id = "lot"{more} }} }}
parts.C = {{ kind = "attenuator", nodes = "b out", db = "1 ± 0.4" }}
"""


def test_unequal_values_with_one_id_err_together_within_and_between_circuits(study):
    run = muf.run_study(study("".join(LOT.format(name=name, more="") for name in "xy")), samples=500)
    gain = run["x"]["gain_db"]
    assert gain.nominal.item() == pytest.approx(-14)
    assert gain.budget("origin")["tolerance of A, B"].item() == pytest.approx(0.3)
    assert gain.samples.values.std() == pytest.approx(0.5, rel=0.1)
    assert (gain - run["y"]["gain_db"]).u().item() == pytest.approx(0.4 * 2**0.5)
    with pytest.raises(muf.InputError, match=r"parts\.B: db has the id 'lot' of A\.db, so expected the same"):
        muf.run_study(study(LOT.format(name="x", more=", dof = 4")), samples=0)
