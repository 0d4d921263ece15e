"""The yield of a matched stage, and what to improve. SIMULATED: the data are the virtual bench's.

`muf example yield` is such a stage as a study, from raw readings and with a report.
"""

from dataclasses import replace

import numpy as np

import muf
from muf import Limit, Part
from muf.bench.transistor import Transistor, rings

device, random, NOISE = Transistor(peak_a=0.72, knee_v=2.0), np.random.default_rng(1), 2e-5
levels, a, b, current = device.load_pull(np.linspace(-1.5, 1, 6), rings(-1 / 3, 0.24, 4))
a, b = (wave + NOISE * (random.normal(size=(*wave.shape, 2)) @ [1, 1j]) for wave in (a, b))
supplies = np.tile([0, device.supply_v], (len(a), 1)), np.outer(current, [0, 1])

with muf.settings(samples=1000, seed=1):
    meter = muf.normal("power meter", 1, u=0.012, origin="power calibration") ** 0.5
    waves = muf.Waves.from_arrays(1e9, meter * a, meter * b, *supplies, labels={"level": levels})
    waves = replace(waves, reference=waves.reference.at(50))
    waves = muf.dc_errors(waves, i_gain=muf.normal("ammeter", 1, u=0.003, origin="DC readings"))
    coil = muf.rectangular("L1", 4e-9, half_width=0.2e-9, origin="tolerance of L1")
    parts = {  # L1 and C1 turn 50 ohm into 25
        "Q1": Part(muf.fit_cardiff(waves, order=5, group_by="level"), "in", "drain"),
        "L1": Part("inductor", "drain", "out", value=coil, q=60),
        "C1": Part("capacitor", "out", value=muf.normal("C1", 3.2e-12, u=0.1e-12, origin="tolerance of C1")),
    }

stage = muf.simulate(parts, drive_dbm=0, sweep={"C1.value": [2.5e-12, 2.8e-12, 3.2e-12, 3.5e-12]})
conformity = muf.conformity(stage, {"power": Limit("pout_dbm", min=30.75), "pae": Limit("pae_pct", min=58)})

joint = conformity.probabilities().query("limit == 'all'")
print("The yield of a simulated stage")
print(joint[["C1.value", "probability", "low", "high"]].to_string(index=False))
best = joint.loc[joint["probability"].idxmax(), "C1.value"]
origins = conformity.origins()
print(f"What to improve, with C1 at {best * 1e12:g} pF")
print(origins[origins["C1.value"] == best].drop(columns=["C1.value", "load"]).round(3).to_string(index=False))
