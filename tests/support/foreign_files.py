"""Small files as other programs write them, made without muf. Their numbers are invented."""

import numpy as np
from support.synthetic import GHZ, random_complex, write, write_s2p

S = 0.3 * random_complex(0, len(GHZ), 2, 2)
WIDTH, LENGTH = 0.01 * random_complex(1, 2, len(GHZ), 2, 2)
DRAWS = np.random.default_rng(0).normal(size=(2, 12, 1, 1, 1))
HOME = r"C:\Lab\Run 1"


def nist(folder, name="a", gain=1, perturbed=True, sampled=True, home=HOME, put=write_s2p, suffix="s2p"):
    """As NIST's program writes a result that depends on two parameters of a kit."""
    (folder / f"{name}_Support").mkdir(parents=True)
    lists = {
        "MeasSParams": [(S, "")],
        "PerturbedSParams": [(S + WIDTH, r"C:\Kit\Width.parameter"), (S + LENGTH, r"C:\Kit\Length.parameter")],
        "MonteCarloPerturbedSParams": [(sample, "") for sample in S + DRAWS[0] * WIDTH + DRAWS[1] * LENGTH],
    }
    lines = []
    for (key, items), wanted in zip(lists.items(), (True, perturbed, sampled), strict=True):
        lines.append(f'<{key} Count="{len(items) * wanted}">')
        for number, (values, identity) in enumerate(items * wanted):
            put(folder / f"{name}_Support" / f"{key}{number}.{suffix}", gain * values)
            texts = ["label", rf"{home}\{name}_Support\{key}{number}.{suffix}", *[identity] * bool(identity)]
            lines += [f'<Item Index="{number}">', *(f'<SubItem Text="{text}" />' for text in texts), "</Item>"]
        lines.append(f"</{key}>")
    head = ['<?xml version="1.0"?>', rf'<CorrectedMeasurement FileName="{HOME}\{name}.meas">', "<Controls>"]
    return write(folder / f"{name}.meas", *head, *lines, "</Controls>", "</CorrectedMeasurement>")


CITI = ["CITIFILE A.01.00", "VAR FREQ MAG 3", "DATA S[1,1] RI", "SEG_LIST_BEGIN", "SEG 1e9 3e9 3", "SEG_LIST_END"]
CITI += ["BEGIN", "1,2", "3 ,4", "5, 6", "END"]


MDIF = ["VAR a(real) = 1", "BEGIN x", "% freq(real) S[1,1](complex)", "1e9 1 2", "2e9 3 4", "END"]


AWR = """! A load-pull file
BEGIN HEADER
% index(0) NHARM(0) Z0(3) GammaS1(3) F1(1)
1 2 25 0 0 0 2e+09
END
VAR<> iPower(0)
VAR<> GammaL1(3)
BEGIN<> ABWAVES
% harm(1) a1(3) b1(3) a2(3) b2(3) V1(1) I1(1) V2(1) I2(1)
  V V V V V V V V V
  V V V V V M M M M
END<>
1
0.1 0.2
1 0.2 0 1 2 3 4 5 6 -0.3 0 3 0.036
2 0 0 0.1 0.2 0 0 0.7 0.8

! the next
2
0.3 0.4
1 0.4 0 1 2 3 4 7 8 -0.3 0 3 0.05
2 0 0 0.1 0.2 0 0 0.9 1
"""


def nvna(titles, drives=(-10, 0), size=1.0):
    lines = []
    for dbm in drives:
        lines += [f"VAR AN_1_1(real) = {dbm}", "VAR ssport(int) = 2", 'VAR note(string) = "a ! b"', "BEGIN waves"]
        lines += [f"% {titles}", f"1e9 {size * 10 ** (dbm / 20 - 1.5)} 0 1 2 3 4 5 6", "2e9 0 0 0 0 0 0 7 8", "END"]
    return "\n".join(lines) + "\n"


TITLES = "freq(real) A1(complex) B1(complex) A2(complex) B2(complex)"


HEAD = """BEGIN XParamAttributes
% Index(int) Version(real) NumPorts(int) NumFundFreqs(int)
0 2.0 2 1
END
BEGIN XParamPortData
% PortNumber(int) RefZ0(complex) PortName(string)
1 50 0 "Port 1"
2 50 0 "Port 2"
END
"""
DRIVES = np.array([0.01, 0.02, 0.03])
WAVES = ("1_1", "2_1", "1_2", "2_2")
XF, XS, XT, XY = random_complex(0, 4), *(0.2 * random_complex(1, 2, 4, 4)), 0.1 * random_complex(2, 4)
XF[1] = 4


def pairs(*values):
    return " ".join(f"{float(value.real)!r} {float(value.imag)!r}" for value in values)


def block(variables="VAR VDC_2(real) = 5", gain=1.0, gamma=0):
    """A device whose large waves are proportional to the drive, about the load `gamma` at the fundamental."""
    titles = [f"{letter}_{wave}_{source}(complex)" for letter in "ST" for wave in WAVES for source in WAVES]
    lines = ["VAR fund_1(real) = 1e+09", variables, "BEGIN XParamData", "% AN_1_1(real) FI_2(real)"]
    lines += ["% " + " ".join(f"FB_{wave}(complex)" for wave in WAVES), "% " + " ".join(titles)]
    lines.append("% " + " ".join(f"XY_2_{source}(complex)" for source in WAVES))
    for drive in DRIVES:
        large, a21 = gain * XF * drive, 0
        for _ in range(60):
            b = large + XS[:, 1] * a21 + XT[:, 1] * np.conj(a21)
            a21 = gamma * b[1]
        lines += [f"{drive} {0.1 + drive + (XY[1] * a21).real}", pairs(*b), pairs(*XS.ravel(), *XT.ravel()), pairs(*XY)]
    return "\n".join([*lines, "END", ""])
