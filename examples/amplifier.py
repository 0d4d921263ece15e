"""The main example without its study file. Run `muf example amplifier DIR`, then this script with DIR as argument."""

import sys
from pathlib import Path

import muf

folder = Path(sys.argv[1])


def raw(pattern: str, noise: float = 1e-4):
    return muf.read(folder / "raw" / pattern, noise=noise)


with muf.settings(samples=300, seed=1):
    kit = muf.read_kit("coax-1.85mm")
    calibration = muf.multiline_trl(
        [muf.Line(raw("thru_*.s2p"), 0), *(muf.Line(raw(f"{name}_*.s2p"), kit[name]) for name in kit.standards)],
        [muf.Reflect(raw("short_*.s2p"), estimate=-1, offset=5e-3)],
        switch_terms=raw("switch_terms.s2p", noise=0),
    )
    # The standards rest on their repeats alone here. What is connected once gets the connectors' specification.
    bench = muf.Bench(connector=muf.Joint(reflection=5e-4, gain_db=0.001, phase_deg=0.03, at_hz=50e9))
    sensor, comb = (bench.apply(raw(f"{step}_step.csv"), calibration) for step in ("power", "phase"))
    amplifier = bench.apply(raw("amplifier.csv", noise=1e-5), calibration)

    readings = muf.read_power_readings(folder / "power_readings.csv")
    calibration = muf.calibrate_power(calibration, sensor, readings, reading_is="incident", meter=kit.meter)
    calibration = muf.calibrate_phase(calibration, comb, kit.comb)
    model = muf.fit_x_parameters(calibration.correct(amplifier), group_by="drive_dbm")

circuit = muf.simulate_chain([model, model], drive_dbm=[-20, -16, -12])
gain = circuit["gain_db"].sel(load="matched", drive_dbm=-12)
print(f"gain at -12 dBm: {gain} dB")
print(gain.budget("origin"))
print(circuit.table().query("quantity == 'pae_pct'").to_string(index=False))
