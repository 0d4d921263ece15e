"""A two-way Doherty amplifier, from load-pull of its two transistors. SIMULATED: the data are the virtual bench's.

The peaking device turns on 6 dB below full drive, and then pulls the main device's load from 100 ohm towards 50.
`muf example doherty` is the same amplifier as a study, from raw readings and with a report.
"""

from dataclasses import replace

import numpy as np

import muf
from muf import Part
from muf.bench.doherty import Doherty

bench, random, NOISE = Doherty(), np.random.default_rng(1), 2e-5


def model_of(name, meter):
    levels, a, b, current = bench.load_pull(name, np.arange(-11, 4.1, 0.5))
    a, b = (wave + NOISE * (random.normal(size=(*wave.shape, 2)) @ [1, 1j]) for wave in (a, b))
    supplies = np.tile([0, 10.0], (len(a), 1)), np.outer(current, [0, 1])
    waves = muf.Waves.from_arrays(1e9, meter * a, meter * b, *supplies, labels={"level": levels})
    waves = replace(waves, reference=waves.reference.at(50))
    return muf.fit_cardiff(muf.dc_errors(waves, i_gain=ammeter), order=2, group_by="level", name=name)


with muf.settings(samples=200, seed=1):
    meter = muf.normal("power meter", 1, u=0.012, origin="power calibration") ** 0.5
    ammeter = muf.normal("ammeter", 1, u=0.003, origin="DC readings")
    parts = {
        "split": Part("hybrid", "in", "g1", "g2", "dump", degrees=muf.normal("phase", 90, 2, origin="hybrid")),
        "dump": Part("termination", "dump"),
        "main": Part(model_of("main", meter), "g1", "d1"),
        "peak": Part(model_of("peak", meter), "g2", "sum"),
        "inverter": Part("line", "d1", "sum", degrees=90, impedance=muf.normal("Z1", 50, 0.5, origin="inverter")),
        "match": Part("line", "sum", "out", degrees=90, impedance=50 / np.sqrt(2)),
    }
drives = np.arange(-9.0, 4, 2)
doherty, truth = muf.simulate(parts, drives), bench.truth(drives)

print("A Doherty amplifier of two simulated transistors")
power, efficiency, load = doherty["pout_dbm"][0], doherty["efficiency_pct"][0], doherty["main.z_load"][0].real
for n, drive in enumerate(drives):
    print(f"drive {drive:3.0f} dBm: {power[n]} dBm, main load {load[n]} ohm, efficiency {efficiency[n]} %,", end=" ")
    print(f"truly {truth['efficiency_pct'][n]:.1f} %")
print("The efficiency's budget at 6 dB of back-off:", efficiency.sel(drive_dbm=-3).budget("origin"), sep="\n")
