"""Tiny measurement files and studies, written without muf, for the tests of the readers and the command line."""

import itertools

import numpy as np

GHZ = np.array([1.0, 2.0, 3.0, 4.0])
WAVE_HEADER = "state,freq_hz,harmonic,port,a_re,a_im,b_re,b_im"

TRL = """\
[calibration]
method = "multiline-trl"
ereff = 1
noise = 1e-5

[calibration.lines]
thru = { measured = "thru.s2p", length = 0 }
line = { measured = "line.s2p", length = "25.00(1) mm" }

[calibration.reflects]
short = { measured = "short.s2p", estimate = -1 }
"""
PAD = """
[dut.pad]
measured = "pad.s2p"
"""
POWER = """
[calibration.power]
measured = "power.csv"
readings = "meter.csv"
reading_is = "incident"
factor = "1 ± 0.02"
"""
AMPLIFIER = """
[calibration.phase]
measured = "phase.csv"
reference = "comb.csv"

[dut.tickled]
measured = "tickled.csv"

[model.amp]
kind = "x-parameters"
data = "tickled"
group_by = "level"
inputs = ["A21"]

[circuit.stage]
chain = ["amp"]
drive_dbm = [-9, "-7 dBm"]
loads = "loads.csv"
"""
EVERYTHING = TRL + POWER + PAD + AMPLIFIER


def random_complex(seed, *shape):
    generator = np.random.default_rng(seed)
    return generator.normal(size=shape) + 1j * generator.normal(size=shape)


def write(path, *lines):
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return path


def _pairs(values, between=" "):
    return between.join(f"{value.real!r}{between}{value.imag!r}" for value in np.ravel(values).astype(complex).tolist())


def write_s2p(path, s, ghz=GHZ):
    return write(path, "# GHz S RI R 50", *(f"{f} {_pairs(matrix.T)}" for f, matrix in zip(ghz, s, strict=True)))


def write_w2p(path, a, b, ghz=GHZ):
    """`a` and `b` are (frequency, port, driven port)."""
    ports = range(a.shape[-1])
    rows = [[wave[:, port, driven] for wave in (a, b)] for driven in ports for port in ports]
    values = np.reshape(rows, (-1, len(ghz))).T
    return write(path, "! raw waves", *(f"{f} {_pairs(row)}" for f, row in zip(ghz, values, strict=True)))


def write_waves(path, a, b, freq_hz=1e9, dc=None, states=None, **labels):
    """`a` and `b` are (state, harmonic, port), and `dc` is (state, port, volts and amperes)."""
    lines = [",".join([WAVE_HEADER, *labels, *(["v_dc", "i_dc"] if dc is not None else [])])]
    fundamentals = np.broadcast_to(freq_hz, len(a))
    for at in itertools.product(*map(range, a.shape)):
        state, harmonic, port = at
        cells = [states[state] if states else state, fundamentals[state] * (harmonic + 1), harmonic + 1, port + 1]
        cells += [_pairs([a[at], b[at]], ","), *(values[state] for values in labels.values())]
        if dc is not None:
            cells += ["", ""] if harmonic else list(dc[state, port])
        lines.append(",".join(map(str, cells)))
    return write(path, *lines)


def two_port(reflection, transmission, ghz=GHZ):
    r, t = (np.broadcast_to(term, len(ghz)).astype(complex) for term in (reflection, transmission))
    return np.moveaxis(np.array([[r, t], [t, r]]), -1, 0)


def raw(s):
    """As an analyser with some leakage, mismatch and loss sees it."""
    match = np.diag([0.1j, -0.05])
    return np.diag([0.03, 0.02j]) + np.diag([0.9, 0.8j]) @ s @ np.linalg.inv(np.eye(2) - match @ s)


def raw_waves(a, b):
    """The same analyser's receivers. The last axis is the port, from 1."""
    ports = a.shape[-1]
    incident = a - np.array([0.1j, -0.05])[:ports] * b
    return incident, np.array([0.03, 0.02j])[:ports] * incident + np.array([0.9, 0.8j])[:ports] * b


def write_power_step(path, size=0.03):
    a = np.full((len(GHZ), 1, 1), size + 0j)
    return write_waves(path, *raw_waves(a, 0.01 * a), GHZ * 1e9)


def _write_tickled(path):
    cases = list(itertools.product([-12, -10, -8, -6, -4], [0, 1, 1j, -1, -1j]))
    level, tone = np.array([case[0] for case in cases]), np.array([case[1] for case in cases])
    a, b = np.zeros((2, len(cases), 2, 2), complex)
    drive = a[:, 0, 0] = 10 ** ((level - 30) / 20)
    a[:, 0, 1] = 1e-3 * tone
    b[:, 0, 0] = 0.1 * drive
    b[:, 0, 1] = 5 * drive - 500 * drive**3 + 0.2 * a[:, 0, 1]
    b[:, 1, 1] = 10 * drive**2
    dc = np.broadcast_to([[-1.0, 0.0], [5.0, 0.1]], (len(cases), 2, 2))
    write_waves(path, *raw_waves(a, b), dc=dc, states=[f"s{number:02}" for number in range(len(cases))], level=level)


def write_study(folder, text=TRL + PAD):
    """The study, and every file that the texts above name."""
    folder.mkdir(parents=True, exist_ok=True)
    line = 0.98 * np.exp(-2j * np.pi * GHZ * 1e9 * 0.025 / 299_792_458)
    for name, terms in {"thru": (0, 1), "line": (0, line), "short": (-1, 0), "pad": (0.1, 0.5j)}.items():
        write_s2p(folder / f"{name}.s2p", raw(two_port(*terms)))
    write_power_step(folder / "power.csv")
    write(folder / "meter.csv", "freq_hz,power_dbm", *(f"{f}e9,{10 * np.log10(0.9)}" for f in GHZ))
    b = np.full((len(GHZ), 1, 1), 0.01 + 0j)
    write_waves(folder / "phase.csv", *raw_waves(0 * b, b), GHZ * 1e9)
    write(folder / "comb.csv", "freq_hz,phase_deg,u_deg,gamma_re,gamma_im", *(f"{f}e9,0,0.5,0,0" for f in GHZ))
    write(
        folder / "loads.csv", "load,harmonic,gamma_re,gamma_im", "near,1,0.01,0", "near,2,0,0", "z0,1,0,0", "z0,2,0,0"
    )
    _write_tickled(folder / "tickled.csv")
    return write(folder / "study.toml", text.rstrip("\n"))
