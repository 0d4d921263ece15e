"""Three transistor stages that no model family describes exactly, measured and load-pulled in ngspice.

Both ports end in 50 ohm, and tones are injected there. A state with a tone A21 alone is also the steady state into the
passive load A21/B21 with matched harmonics, so the truth needs no tuner. The folder that MUF_SPICE_CACHE names, if any,
keeps the simulated arrays.
"""

import hashlib
import os
import subprocess
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import muf

HERTZ, OHMS, HARMONICS = 1e9, 50.0, 3
COPIES = 40  # in a netlist; the time to order its matrix grows faster than its size
RINGS, PHASES = (0.15, 0.3, 0.45), 12  # of A21, over the B21 into a matched load


@dataclass(frozen=True)
class Stage:
    """The cards between the ports `in` and `out` and the supplies `s1` and `s2`, and how the stage is measured."""

    cards: str
    supplies: tuple[float, float]
    drives_dbm: tuple[float, ...]
    periods: int
    steps: int  # in a period, in the coarser of two runs


STAGES = {
    "bipolar": Stage(
        """
        Cin in b 6p
        Lb s1 b1 5n
        Rb b1 b 12
        Q1 c b e npn
        Re e 0 2.5
        Lc s2 c1 7n
        Rc c1 c 3
        Rp c 0 400
        Cout c out 6p
        .model npn NPN(IS=2e-15 BF=90 VAF=30 IKF=0.4 RB=4 RC=1.5 CJE=1.5p CJC=0.35p TF=18p)
        """,
        supplies=(0.87, 5.0),
        drives_dbm=(-10, -8, -6, -4, -2, 0, 2),
        periods=9,
        steps=96,
    ),
    # A source in series with a fixed capacitor sets that capacitor's charge, which makes a nonlinear capacitance.
    "class-ab": Stage(
        """
        Cin in g0 6p
        Lg s1 g1 6n
        Rb g1 g0 15
        Rg g0 g 6
        Bq g q V=-0.3*ln(cosh(2.5*(v(g)+1.9)))
        Cgs q 0 2p
        Dgd g d feedback
        Dds 0 d drain
        Bd d 0 I=0.09*ln(1+exp(5*(v(g)+2)))*tanh(0.9*v(d))
        Rds d 0 350
        Ld s2 d1 7n
        Rd d1 d 2
        Cout d out 6p
        .model feedback D(IS=1e-30 CJO=0.7p VJ=2 M=0.8)
        .model drain D(IS=1e-30 CJO=3p VJ=2.5 M=0.85)
        """,
        supplies=(-2.1, 9.0),
        drives_dbm=(-5, -3, -1, 1, 3, 5, 7),
        periods=11,
        steps=64,
    ),
    "saturated": Stage(
        """
        Cin in g0 4p
        Rb s1 g0 70
        Rg g0 g 4
        Cgs g 0 0.9p
        Cgd g d 0.06p
        Bd d 0 I=0.13*(1+tanh(1.8*(v(g)+0.8)))*tanh(1.1*v(d))
        Rds d 0 300
        Cds d 0 0.5p
        Ld s2 d1 7n
        Rd d1 d 2
        Cout d out 6p
        """,
        supplies=(-0.9, 3.5),
        drives_dbm=(-9, -6, -3, 0, 3, 6, 9),
        periods=9,
        steps=96,
    ),
}


def netlist(stage: Stage, a: np.ndarray, steps: int) -> str:
    """One copy of the stage for each state of the incident waves (state, harmonic, port)."""
    cards = ["stages", ".subckt stage in out s1 s2", *map(str.strip, stage.cards.strip().splitlines()), ".ends"]
    for state, waves in enumerate(a):
        cards.append(f"X{state} p{state}_0 p{state}_1 s{state}_0 s{state}_1 stage")
        for port, volts in enumerate(stage.supplies):
            tag = f"{state}_{port}"
            cards += [f"R{tag} p{tag} 0 {OHMS}", f"V{tag} s{tag} 0 {volts}", f".save v(p{tag}) i(V{tag})"]
            for harmonic, wave in enumerate(waves[:, port], start=1):
                if wave:
                    amperes, degrees = np.sqrt(8 / OHMS) * abs(wave), np.angle(wave, deg=True) + 90
                    cards.append(
                        f"I{tag}_{harmonic} 0 p{tag} SIN(0 {amperes:.9g} {harmonic * HERTZ} 0 0 {degrees:.7f})"
                    )
    step = 1 / HERTZ / steps
    # A large trtol keeps the steps even, so that one period's points need no interpolation.
    cards += [
        ".options reltol=1e-8 vntol=1e-9 trtol=1e9 bypass=0 itl4=100",
        f".tran {step} {(stage.periods + 0.25) / HERTZ} {(stage.periods - 1) / HERTZ} {step}",
        ".end",
    ]
    return "\n".join(cards) + "\n"


def transient(cards: str, steps: int) -> np.ndarray:
    """The Fourier coefficients (harmonic from 0, saved signal) of the netlist's last period."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "stages.cir").write_text(cards)
        command = ["ngspice", "-n", "-b", "-r", "stages.raw", "stages.cir"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=600)
        header, values = Path(folder, "stages.raw").read_bytes().split(b"Binary:\n", 1)
    names = [line.split()[1] for line in header.decode().split("\nVariables:\n")[1].splitlines()]
    table = pd.DataFrame(np.frombuffer(values).reshape(-1, len(names)), columns=names).iloc[1 : steps + 1]
    cycles = table["time"].to_numpy() * HERTZ
    if len(cycles) < steps or not np.allclose(np.diff(cycles) * steps, 1, rtol=1e-7):
        raise RuntimeError("ngspice took uneven time steps")
    saved = [name for line in cards.lower().splitlines() if line.startswith(".save") for name in line.split()[1:]]
    return np.exp(-2j * np.pi * np.outer(np.arange(HARMONICS + 1), cycles)) @ table[saved].to_numpy() / steps


def cached_transient(cards: str, steps: int) -> np.ndarray:
    folder = os.environ.get("MUF_SPICE_CACHE")
    if not folder:
        return transient(cards, steps)
    path = Path(folder, hashlib.sha256(cards.encode()).hexdigest()[:24] + ".npz")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(unfinished, spectrum=transient(cards, steps))
        unfinished.replace(path)
    with np.load(path) as stored:
        return stored["spectrum"]


def respond(stage: Stage, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scattered waves (state, harmonic, port) and the DC currents (state, port).

    The trapezoidal rule errs by the square of its step, so runs at two steps are extrapolated to a step of zero.
    """
    spectra = []
    for first in range(0, len(a), COPIES):
        coarse, fine = (
            cached_transient(netlist(stage, a[first : first + COPIES], count), count)
            for count in (stage.steps, 2 * stage.steps)
        )
        spectra.append((4 * fine - coarse) / 3)
    spectrum = np.hstack(spectra).reshape(HARMONICS + 1, len(a), 2, 2)
    volts = spectrum[1:, :, :, 0].swapaxes(0, 1)
    return np.sqrt(2 / OHMS) * volts - a, -spectrum[0, :, :, 1].real


def incident(stage: Stage, drive_dbm: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Incident waves with these drives, whose A21 is `ratio` times the B21 into a matched load."""
    levels = np.array(stage.drives_dbm, dtype=float)
    matched = np.zeros((len(levels), HARMONICS, 2), dtype=complex)
    matched[:, 0, 0] = 10 ** (levels / 20 - 1.5)
    gain = (respond(stage, matched)[0][:, 0, 1] / matched[:, 0, 0]).round(3)
    a = np.zeros((len(drive_dbm), HARMONICS, 2), dtype=complex)
    a[:, 0, 0] = 10 ** (drive_dbm / 20 - 1.5)
    a[:, 0, 1] = ratio * np.interp(drive_dbm, levels, gain) * a[:, 0, 0]
    return a


def measure(stage: Stage, a: np.ndarray, **labels: np.ndarray) -> muf.Waves:
    b, i_dc = respond(stage, a)
    return muf.Waves.from_arrays(HERTZ, a, b, np.tile(stage.supplies, (len(a), 1)), i_dc, labels=labels)


def in_disc(rng: np.random.Generator, count: int, radius: float) -> np.ndarray:
    return radius * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))


def load_pull(stage: Stage) -> muf.Waves:
    """At each drive, the matched load and rings of A21."""
    ratios = np.append(0, np.outer(RINGS, np.exp(2j * np.pi * np.arange(PHASES) / PHASES)))
    drives = np.repeat(np.array(stage.drives_dbm, dtype=float), len(ratios))
    load = np.tile(np.arange(len(ratios)), len(stage.drives_dbm))
    return measure(stage, incident(stage, drives, ratios[load]), drive_dbm=drives, load=load)


def tickled(stage: Stage) -> muf.Waves:
    """At each drive, no small tone and then four phases of one on each other wave: 5% of B21, or 10% of A11."""
    levels = np.array(stage.drives_dbm, dtype=float)
    states = []
    for a11, tone_at_port_2 in incident(stage, levels, np.full(len(levels), 0.05))[:, 0]:
        centre = np.zeros((HARMONICS, 2), dtype=complex)
        centre[0, 0] = a11
        states.append(centre)
        sizes = 0.1 * abs(a11), abs(tone_at_port_2)
        for harmonic, port in list(np.ndindex(HARMONICS, 2))[1:]:
            for phase in (1, 1j, -1, -1j):
                states.append(centre.copy())
                states[-1][harmonic, port] = sizes[port] * phase
    return measure(stage, np.array(states), drive_dbm=np.repeat(levels, len(states) // len(levels)))


def scattered(stage: Stage, count: int = 300) -> muf.Waves:
    """Random drives and fundamental loads, over the load-pull's region."""
    rng = np.random.default_rng(1)
    drives = rng.uniform(stage.drives_dbm[0], stage.drives_dbm[-1], count)
    return measure(stage, incident(stage, drives, in_disc(rng, count, RINGS[-1])), drive_dbm=drives)


def truth(stage: Stage, loads: int, radius: float, seed: int) -> pd.DataFrame:
    """drive_dbm, gamma, pout_dbm and pae_pct at two drives within each measured step, each with random loads."""
    rng = np.random.default_rng(seed)
    levels = np.array(stage.drives_dbm, dtype=float)
    shares = rng.uniform([0.1, 0.5], [0.5, 0.9], (len(levels) - 1, 2))
    drives = np.repeat((levels[:-1, None] + shares * np.diff(levels)[:, None]).round(2), loads)
    a = incident(stage, drives, in_disc(rng, len(drives), radius))
    b, i_dc = respond(stage, a)
    pin, minus_pout = (abs(a[:, 0]) ** 2 - abs(b[:, 0]) ** 2).T
    return pd.DataFrame(
        {
            "drive_dbm": drives,
            "gamma": a[:, 0, 1] / b[:, 0, 1],
            "pout_dbm": 10 * np.log10(-minus_pout) + 30,
            "pae_pct": 100 * (-minus_pout - pin) / (i_dc @ stage.supplies),
        }
    )


def truth_in_load_pull(stage: Stage) -> pd.DataFrame:
    return truth(stage, loads=5, radius=0.9 * RINGS[-1], seed=2)


def truth_near_match(stage: Stage) -> pd.DataFrame:
    """For X-parameters: loads up to a reflection of 0.35."""
    table = truth(stage, loads=4, radius=0.33, seed=3)
    return table[table["gamma"].abs() <= 0.35].reset_index(drop=True)


def numerical_error(name: str) -> float:
    """The largest change of a wave, over |B21|, from half the step and twice the time, on the outer ring's extremes."""
    stage = STAGES[name]
    drives = np.repeat([stage.drives_dbm[0], stage.drives_dbm[-1]], 4)
    a = incident(stage, drives, RINGS[-1] * 1j ** np.arange(8))
    b = respond(stage, a)[0]
    finer = respond(replace(stage, steps=2 * stage.steps, periods=2 * stage.periods), a)[0]
    return float((abs(b - finer).max(axis=(1, 2)) / abs(finer[:, 0, 1])).max())
