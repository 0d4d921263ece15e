"""Each calibration method's cost for one more Monte Carlo sample, against one calibration and correction in scikit-rf.

A sample draws noise on every reading, calibrates and corrects. The data are simulated, at 401 frequencies.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import skrf
from common import seconds
from skrf import calibration as peer

import muf

GRID = np.linspace(5e9, 40e9, 401)
FEW, MANY = 1000, 9000
MEDIUM = skrf.media.DefinedGammaZ0(skrf.Frequency.from_f(GRID, unit="hz"), gamma=2j * np.pi * GRID / 3e8 + 0.5)
LEFT, RIGHT = (
    MEDIUM.line(d, "m") ** MEDIUM.shunt_capacitor(c) ** MEDIUM.attenuator(-2) for d, c in ((0.03, 2e-14), (0.05, 3e-14))
)
SWITCH = MEDIUM.load(0.1), MEDIUM.load(-0.05j)
LENGTHS, GAMMAS = [0, 3e-3, 7e-3], [-1, 1, 0]
LINES = [MEDIUM.line(length, "m") for length in LENGTHS]
REFLECTS = [MEDIUM.load(gamma, nports=2) for gamma in GAMMAS]
DEVICE = MEDIUM.inductor(1e-10) ** MEDIUM.attenuator(-6)


def raw(network: skrf.Network) -> skrf.Network:
    return peer.terminate(LEFT**network**RIGHT, *SWITCH)


RAW_LINES = [raw(line) for line in LINES]
RAW_REFLECTS = [raw(reflect) for reflect in REFLECTS]
RAW_DEVICE = raw(DEVICE)


def noisy(name: str, network: skrf.Network) -> muf.SParameters:
    return muf.SParameters.from_arrays(GRID, muf.normal(name, network.s, 1e-3))


def one_way(name: str, network: skrf.Network, loads: list[complex]) -> muf.Waves:
    a, b = [], []
    for load in loads:
        s = (LEFT**network**RIGHT).s
        a.append(np.stack([1 + 0 * GRID, load * s[:, 1, 0] / (1 - s[:, 1, 1] * load)], axis=-1))
        b.append(np.einsum("fij,fj->fi", s, a[-1]))
    waves = muf.Waves.from_arrays(
        np.tile(GRID, len(loads)),
        *(np.concatenate(by_load)[:, None] for by_load in (a, b)),
        labels={"load": np.repeat(loads, 401)},
    )
    return replace(waves, **{key: muf.normal(name + key, getattr(waves, key).nominal, 1e-3) for key in "ab"})


def ours(method: str) -> muf.Quantity:
    switch = tuple(muf.SParameters.from_arrays(GRID, term.s) for term in SWITCH)
    used_ports = (lambda network: network.s11) if method == "one-port" else (lambda network: network)
    known = [
        muf.Standard(noisy(f"{gamma}", used_ports(reflect)), gamma)
        for reflect, gamma in zip(RAW_REFLECTS, GAMMAS, strict=True)
    ]
    lines = [muf.Line(noisy(f"{length} m", line), length) for line, length in zip(RAW_LINES, LENGTHS, strict=True)]
    thru = muf.Standard(lines[0].measured)
    if method == "rtl":
        through, line = (one_way(name, LINES[at], [0.0, -0.9, 0.9]) for at, name in enumerate(("thru", "line")))
        calibration = muf.rtl(through, line, muf.Standard(one_way("short", REFLECTS[0], [0.0]), -1))
        return calibration.correct(one_way("device", DEVICE, [0.5]), relative=True).b
    solvers: dict[str, Callable[[], muf.Calibration]] = {
        "multiline-trl": lambda: muf.multiline_trl(
            lines, [muf.Reflect(known[0].measured)], ereff=1, switch_terms=switch
        ),
        "one-port": lambda: muf.one_port(known),
        "solt": lambda: muf.solt(known, thru),
        "unknown-thru": lambda: muf.unknown_thru(known, thru.measured, switch_terms=switch),
        "lrm": lambda: muf.lrm(thru, known[0].measured, known[2], switch_terms=switch),
    }
    return solvers[method]().correct(noisy("device", used_ports(RAW_DEVICE))).s


ONE_PORTS = [[network.s11 for network in group] for group in (RAW_REFLECTS, REFLECTS, [RAW_DEVICE])]
BOTH = [*RAW_REFLECTS, RAW_LINES[0]], [*REFLECTS, LINES[0]]
PEERS: dict[str, Callable[[], skrf.Network] | None] = {
    "multiline-trl": lambda: peer.TUGMultilineTRL(
        RAW_LINES, LENGTHS, 1, RAW_REFLECTS[:1], [-1], switch_terms=SWITCH
    ).apply_cal(RAW_DEVICE),
    "one-port": lambda: peer.OnePort(*ONE_PORTS[:2]).apply_cal(ONE_PORTS[2][0]),
    "solt": lambda: peer.SOLT(*BOTH).apply_cal(RAW_DEVICE),
    "unknown-thru": lambda: peer.UnknownThru(*BOTH, switch_terms=SWITCH).apply_cal(RAW_DEVICE),
    "lrm": lambda: peer.LRM(
        [RAW_LINES[0], *RAW_REFLECTS[::2]], [LINES[0], *REFLECTS[::2]], switch_terms=SWITCH
    ).apply_cal(RAW_DEVICE),
    "rtl": None,
}


def sampled(method: str, count: int) -> object:
    with muf.settings(samples=count):
        return ours(method).samples


def main() -> None:
    warnings.simplefilter("ignore")
    print(f"{'method':<15}{'muf, us':>9}{'scikit-rf, ms':>15}{'ratio':>7}")
    for method, calibrate in PEERS.items():
        few, many = (seconds(partial(sampled, method, count)) for count in (FEW, MANY))
        each = (many - few) / (MANY - FEW)
        if calibrate is None:
            print(f"{method:<15}{each * 1e6:>9.0f}")
            continue
        np.testing.assert_allclose(ours(method).nominal, calibrate().s, atol=1e-9)
        theirs = seconds(calibrate, 7)
        print(f"{method:<15}{each * 1e6:>9.0f}{theirs * 1e3:>15.1f}{theirs / each:>7.0f}")


if __name__ == "__main__":
    main()
