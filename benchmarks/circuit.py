"""Monte Carlo samples of a power sweep, against solving each sample and drive with `scipy.optimize.root`.

The circuit is two stages of X-parameters into a mismatched load. The loop calls the same model, starts from the
nominal solution as muf does, and is timed on some of the samples.
"""

import time
import warnings

import numpy as np
from common import reference_data
from scipy import optimize

import muf

SAMPLES, LOOPED = 1000, 10
DRIVES = np.linspace(-24, -8, 41)
LOAD = np.array([0.07 + 0.07j, 0.09 + 0.14j, 0.11 + 0.2j])


def timed(work):
    """The result, and the wall and CPU seconds."""
    start = np.array([time.perf_counter(), time.process_time()])
    returned = work()
    return returned, np.array([time.perf_counter(), time.process_time()]) - start


def solve_drive(respond, drive_dbm, start):
    """The unknowns, which are all waves that enter the stages but the first one's, and the output power in dBm."""

    def scattered(x):
        a = np.zeros((2, 3, 2), complex)  # stage, harmonic, port
        a[0, 0, 0] = 10 ** ((drive_dbm - 30) / 20)
        a[0, :, 1], a[1, :, 0], a[1, :, 1] = np.ascontiguousarray(x).view(complex).reshape(3, 3)
        return respond(a[None]).b[0]

    def imbalance(x):
        b = scattered(x)
        return x - np.concatenate([b[1, :, 0], b[0, :, 1], LOAD * b[1, :, 1]]).view(float)

    root = optimize.root(imbalance, start)
    return root.x, 10 * np.log10(abs(scattered(root.x)[1, 0, 1]) ** 2 * (1 - abs(LOAD[0]) ** 2)) + 30


def main() -> None:
    warnings.simplefilter("ignore", muf.MufWarning)
    model = muf.run_study(reference_data() / "nvna_amplifier" / "study.toml", samples=SAMPLES)["amp"]
    device = model.device(1e9)
    parameter_samples = [
        parameter.samples.values if parameter.sample_count else parameter.nominal.values[None]
        for parameter in device.parameters
    ]
    nominal = device.bind(*(parameter.nominal.values[None] for parameter in device.parameters))
    starts = [np.full(18, 1e-3)]
    for drive in DRIVES:
        starts.append(solve_drive(nominal, drive, starts[-1])[0])

    def loop():
        pout_dbm = []
        for sample in range(LOOPED):
            respond = device.bind(*(parameter[[sample % len(parameter)]] for parameter in parameter_samples))
            pout_dbm.append([solve_drive(respond, *case)[1] for case in zip(DRIVES, starts[1:], strict=True)])
        return np.array(pout_dbm)

    def batch():
        return muf.simulate_chain([model, model], DRIVES, loads={"z": list(LOAD)})["pout_dbm"].samples.values[:, 0]

    expected, theirs = timed(loop)
    sampled, ours = min((timed(batch) for _ in range(3)), key=lambda pair: pair[1][0])
    theirs *= SAMPLES / LOOPED
    print(f"{len(sampled)} samples of {len(DRIVES)} drives, two stages, three harmonics")
    print("scipy.optimize.root, scaled up from {} samples: {:.1f} s, {:.1f} s of CPU".format(LOOPED, *theirs))
    print("muf.simulate_chain, with the nominal solution and first order: {:.2f} s, {:.2f} s of CPU".format(*ours))
    print("{:.0f} times faster, and {:.0f} times by CPU".format(*(theirs / ours)))
    print(f"largest difference in output power: {abs(sampled[:LOOPED] - expected).max():.1e} dB")


if __name__ == "__main__":
    main()
