"""The main example without its study file. Run `muf example amplifier DIR`, then this script with DIR as argument."""

import sys
from pathlib import Path

import muf

folder = Path(sys.argv[1])


def raw(pattern: str, noise: float = 1e-4):
    return muf.read(folder / "raw" / pattern, noise=noise)


with muf.settings(samples=300, seed=1):
    calibration = muf.multiline_trl(
        [
            muf.Line(raw("thru_*.s2p"), 0),
            muf.Line(raw("line_13_*.s2p"), muf.normal("short line", 13.004e-3, u=3e-6, origin="line dimensions")),
            muf.Line(raw("line_15_*.s2p"), muf.normal("long line", 14.913e-3, u=3e-6, origin="line dimensions")),
        ],
        [muf.Reflect(raw("short_*.s2p"), estimate=-1, offset=5e-3)],
        ereff=1,
        switch_terms=raw("switch_terms.s2p", noise=0),
    )
    calibration = muf.calibrate_power(
        calibration,
        raw("power_step.csv"),
        muf.read_power_readings(folder / "power_readings.csv"),
        reading_is="incident",
        factor=muf.normal("meter factor", 1, u=0.024, origin="power calibration"),
    )
    calibration = muf.calibrate_phase(calibration, raw("phase_step.csv"), muf.read_comb(folder / "comb.csv"))
    model = muf.fit_x_parameters(calibration.correct(raw("amplifier.csv", noise=1e-5)), group_by="drive_dbm")

circuit = muf.simulate_chain([model, model], drive_dbm=[-20, -16, -12])
gain = circuit["gain_db"].sel(load="matched", drive_dbm=-12)
print(f"gain at -12 dBm: {gain} dB")
print(gain.budget("origin"))
print(circuit.table().query("quantity == 'pae_pct'").to_string(index=False))
