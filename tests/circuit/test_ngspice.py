"""Two FET stages between Wilkinson dividers, as a netlist of fitted models and as a transient run of the whole."""

import shutil
import subprocess

import numpy as np
import pytest
from support.figures import measured

import muf

pytestmark = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")

DRIVES = [-9.0, -2.0, 4.0, 8.0, 10.0]
HERTZ, POINTS, PERIODS = 1e9, 500, 60
# The arms differ, so that both isolation resistors carry current and each device pulls the other's load.
LUMPED = {
    "R1": ("a1 a2", 100),
    "L1": ("a1 g1", 2.0e-9),
    "L2": ("a2 g2", 1.2e-9),
    "C1": ("a1", 0.3e-12),
    "L3": ("d1 c1", 2.5e-9),
    "L4": ("d2 c2", 1.6e-9),
    "C2": ("c1", 1.1e-12),
    "C3": ("c2", 0.5e-12),
    "R2": ("c1 c2", 220),
}
LINES = {"T1": "in a1", "T2": "in a2", "T3": "c1 out", "T4": "c2 out"}
KINDS = {"R": "resistor", "L": "inductor", "C": "capacitor"}


def transient(subcircuit, drive_dbm, folder):
    """Output power in dBm, PAE in percent, the third harmonic in dBc, and the load of the first device in ohms."""
    step, emf = 1 / HERTZ / POINTS, np.sqrt(8 * 50 * 10 ** ((drive_dbm - 30) / 10))
    cards = [
        "two stages",
        subcircuit,
        f"Vs s 0 SIN(0 {emf} {HERTZ})",
        "Rs s in 50",
        "Rl out 0 50",
        "Vg vg 0 -1.2",
        "Vd vd 0 5",
        "X1 g1 p1 vg vd amp",
        "Vp p1 d1 0",
        "X2 g2 d2 vg vd amp",
        *(f"{name} {nodes}{' 0' * (' ' not in nodes)} {value}" for name, (nodes, value) in LUMPED.items()),
        *(f"{name} {nodes.replace(' ', ' 0 ')} 0 Z0=70.7 TD={0.25 / HERTZ} REL=10" for name, nodes in LINES.items()),
        ".options reltol=1e-5",
        ".control",
        f"tran {step} {PERIODS / HERTZ} {(PERIODS - 2) / HERTZ} {step}",
        "linearize",
        "wrdata waves.txt v(in) v(s) v(out) v(d1) i(Vp) i(Vd) i(Vg)",
        "quit",
        ".endc",
        ".end",
    ]
    (folder / "two.cir").write_text("\n".join(cards) + "\n")
    subprocess.run(["ngspice", "-b", "two.cir"], cwd=folder, check=True, capture_output=True, timeout=300)
    columns = np.loadtxt(folder / "waves.txt")[:, 1::2]
    before, last = columns[-2 * POINTS : -POINTS], columns[-POINTS:]
    assert abs(last - before)[:, 2].max() < 1e-3 * abs(last[:, 2]).max()  # it has settled
    v_in, v_source, v_out, v_drain, i_out, i_drain, i_gate = np.fft.rfft(last, axis=0).T / POINTS
    pin, pout = 2 * (v_in[1] * np.conj(v_source[1] - v_in[1])).real / 50, 2 * abs(v_out[1]) ** 2 / 50
    pdc = -5 * i_drain[0].real + 1.2 * i_gate[0].real
    third = 20 * np.log10(abs(v_out[3] / v_out[1]))
    return 10 * np.log10(pout) + 30, 100 * (pout - pin) / pdc, third, v_drain[1] / i_out[1]


@pytest.fixture(scope="module")
def direct(data, tmp_path_factory):
    subcircuit, folder = (data / "nvna_amplifier" / "amp.cir").read_text(), tmp_path_factory.mktemp("spice")
    return [
        np.array(column) for column in zip(*(transient(subcircuit, drive, folder) for drive in DRIVES), strict=True)
    ]


def study_with_netlist(data, folder, study, model):
    folder = shutil.copytree(data / "nvna_amplifier", folder / "data", copy_function=shutil.copyfile)
    folder.chmod(0o755)
    text = (folder / study).read_text("utf-8")
    others = ("[circuit.", "[model.")
    kept = [
        section
        for section in text.split("\n\n")
        if not section.startswith(others) or section.startswith(f"[model.{model}]")
    ]
    kept += [
        f"[circuit.pair]\ndrive_dbm = {DRIVES}\nimpedance = 50\n[circuit.pair.parts]",
        *(f'X{k} = {{ model = "{model}", nodes = "g{k} d{k}" }}' for k in (1, 2)),
        *(f'{name} = {{ kind = "{KINDS[name[0]]}", nodes = "{at}", value = {x} }}' for name, (at, x) in LUMPED.items()),
        *(
            f'{name} = {{ kind = "line", nodes = "{at}", degrees = 90, impedance = 70.7 }}'
            for name, at in LINES.items()
        ),
    ]
    (folder / "pair.toml").write_text("\n".join(kept), "utf-8")
    return folder / "pair.toml"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "model"), [("study.toml", "amp"), ("loadpull.toml", "cardiff"), ("time_domain.toml", "td_phd")]
)
def test_two_combined_stages_agree_with_a_transient_run(data, direct, tmp_path, study, model):
    run = muf.run_study(study_with_netlist(data, tmp_path, study, model), samples=0)
    # The models stay in their region. The Cardiff model has no harmonic inputs, and says that it misses them.
    warnings = [message for message in run.warnings if message.startswith("circuit.")]
    assert bool(warnings) == (model == "cardiff") and all(
        "is not an input of the model" in message for message in warnings
    )
    pout_dbm, pae_pct, third_dbc, load = direct
    pair = run["pair"]
    if not warnings:
        measured(f"{model}: third harmonic, dB", abs(pair["h3_dbc"].nominal.values[0] - third_dbc).max(), 1)
    measured(f"{model}: output power, dB", abs(pair["pout_dbm"].nominal.values[0] - pout_dbm).max(), 0.15)
    measured(f"{model}: PAE, points", abs(pair["pae_pct"].nominal.values[0] - pae_pct).max(), 1)
    measured(f"{model}: a device's load, ohm", abs(pair["X1.z_load"].nominal.values[0] - load).max(), 0.5)
    assert np.ptp(pout_dbm - DRIVES) > 1  # the sweep reaches compression
