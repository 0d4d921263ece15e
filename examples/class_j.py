"""The class-J design space, from a model with a second-harmonic input. SIMULATED: the data are the virtual bench's.

Class J trades a reactance at the fundamental for an opposite one at the second harmonic, and keeps the power and the
efficiency of class B: Z1 = R (1 + j alpha) and Z2 = -j (3 pi / 8) alpha R, for alpha from -1 to 1.
"""

import warnings

import numpy as np

import muf
from muf.bench.transistor import Transistor

device, random = Transistor(), np.random.default_rng(1)
DRIVE_DBM, NOISE = -1.0, 2e-5


def class_j(alpha):
    """The reflections (..., harmonic), for R = 50 ohm."""
    z = np.stack([1 + 1j * alpha, -3j * np.pi / 8 * alpha], axis=-1)
    return (z - 1) / (z + 1)


def measure(drive_dbm, loads):
    sent = np.zeros((len(loads), 2, 2), complex)
    sent[:, 0, 0] = 10 ** ((drive_dbm - 30) / 20)
    return device.terminated(sent, loads)


# Both loads are scattered about the design space, at three drives. The power meter errs by 1%.
drives = np.repeat(DRIVE_DBM + np.array([-0.4, 0, 0.4]), 250)
scatter = np.sqrt(random.uniform(size=(len(drives), 2))) * np.exp(2j * np.pi * random.uniform(size=(len(drives), 2)))
a, b, current = measure(drives, class_j(random.uniform(-1.2, 1.2, len(drives))) * [1, 0] + scatter * [0.15, 1])
a, b = (1.01**0.5 * wave + NOISE * (random.normal(size=(*wave.shape, 2)) @ [1, 1j]) for wave in (a, b))

with muf.settings(samples=200, seed=1):
    scale = muf.normal("power meter", 1, u=0.012, origin="power calibration") ** 0.5
    supplies = [np.outer(reading, [0, 1]) for reading in (np.full(len(drives), device.supply_v), current)]
    waves = muf.Waves.from_arrays(1e9, scale * a, scale * b, *supplies, labels={"drive_dbm": drives})
    model = muf.fit_cardiff(waves, inputs=["A21", "A22"], order=4, group_by="drive_dbm")

alphas = np.linspace(-1, 1, 5)
loads = class_j(alphas)
space = muf.simulate_chain(
    [model], DRIVE_DBM, loads={f"{x:g}": list(load) for x, load in zip(alphas, loads, strict=True)}
)
a, b, current = measure(DRIVE_DBM, loads)
truth = 100 * (abs(b[:, 0, 1]) ** 2 - abs(a[:, 0, 1]) ** 2) / (device.supply_v * current)

print("The class-J design space of a simulated transistor")
for number, alpha in enumerate(alphas):
    power, efficiency = (space[name][number, 0] for name in ("pout_dbm", "efficiency_pct"))
    print(f"alpha {alpha:4.1f}: {power} dBm, efficiency {efficiency} %, truly {truth[number]:.1f} %")

# How much does the second harmonic matter at the end of that space? Pull it, with the fundamental held there.
with warnings.catch_warnings(record=True) as doubts:
    warnings.simplefilter("always")
    pull = muf.load_pull(
        model, drive_dbm=DRIVE_DBM, harmonic=2, load=loads[-1], radius=1, rings=6, best_for="efficiency_pct"
    )
best = pull.best("efficiency_pct")
print(f"alpha  1.0: the best second-harmonic load is at {np.angle(best, deg=True)} deg", end=" ")
print(f"(class J: {np.angle(loads[-1, 1], deg=True):.0f} deg), for {pull.best('efficiency_pct', 'efficiency_pct')} %")
for doubt in doubts:
    print("note:", doubt.message)
