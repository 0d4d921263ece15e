"""Example studies, with measurements from the virtual bench.

The bench's true errors (lengths, meter factor, comb phases) are drawn from the distributions that the study declares.
"""

import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd

from ..bench.amplifier import Amplifier
from ..bench.nvna import Nvna, air_line, offset_short
from ..engine.arrays import Array, Real
from ..engine.errors import InputError, suggestion
from ..io import atomic
from ..io.touchstone import touchstone_text
from ..io.wave_table import wave_table_text
from ..rf.reference import Reference
from ..rf.sparameters import SParameters
from ..rf.waves import Waves
from . import schema

MARK = "SIMULATED DATA from the virtual bench of muf: no instrument measured this"
_SWEEP = np.arange(5, 51) * 1e9
_HARMONICS = np.array([25e9, 50e9])
_CONNECTIONS, _REPEATABILITY = 3, 5e-4

Files = dict[str, str]


def _network(s: Array) -> str:
    raw = Reference("none, as these are raw ratios", plane="the receivers")
    return touchstone_text(SParameters.from_arrays(_SWEEP, s, reference=raw), [MARK])


def _table(columns: Mapping[str, Array]) -> str:
    return f"# {MARK}\n" + pd.DataFrame(columns).to_csv(index=False, float_format="%.10g", lineterminator="\n")


def _connections(nvna: Nvna, name: str, s: Array, noise: float | None) -> Files:
    return {
        f"raw/{name}_{number}.s2p": _network(nvna.noise(nvna.read_network(_SWEEP, s), noise or 0))
        for number in range(1, _CONNECTIONS + 1)
    }


def _standards(nvna: Nvna, section: schema.MultilineTrl) -> Files:
    written = {"raw/switch_terms.s2p": _network(nvna.switch_terms(_SWEEP)[:, :, None] * (1 - np.eye(2)))}
    for name, line in section.lines.items():
        length = nvna.generator.normal(line.length.value, line.length.u)
        written |= _connections(nvna, name, air_line(_SWEEP, length), section.noise)
    for name, reflect in section.reflects.items():
        written |= _connections(nvna, name, offset_short(_SWEEP, reflect.offset.value), section.noise)
    return written


def _attenuator(nvna: Nvna, study: schema.Study) -> Files:
    ripple = np.exp(-2j * np.pi * np.multiply.outer(_SWEEP, [[35e-12, 80e-12], [80e-12, 52e-12]]))
    s = np.array([[0.06, 0.316], [0.316, 0.04]]) * ripple
    return _connections(nvna, "attenuator", s, study.dut["attenuator"].noise) | {"truth.s2p": _network(s)}


def _raw_step(nvna: Nvna, a: Array, b: Array, noise: float) -> str:
    """Port 1 alone, one state for each frequency. It is connected once, so nothing shows how it would repeat."""
    raw = nvna.read_waves(_HARMONICS, a[:, None], b[:, None], connected=False)
    return wave_table_text(Waves.from_arrays(_HARMONICS, *(nvna.noise(one, noise)[:, None] for one in raw)), MARK)


def _absolute_steps(nvna: Nvna, section: schema.MultilineTrl) -> Files:
    assert section.power is not None
    noise, match = section.noise or 0, nvna.bench_match(_HARMONICS)[:, 0]
    sensor = np.array([0.05 + 0.03j, -0.07 + 0.06j])
    incident = 10**-1.5 / (1 - match * sensor)
    factor = nvna.generator.normal(section.power.factor.value, section.power.factor.u)
    phase_deg, u_deg, comb = np.array([181.5, 170.8]), np.array([0.4, 1.0]), np.array([0.12 - 0.08j, -0.05 + 0.2j])
    sent = 0.005 * np.exp(1j * np.deg2rad(nvna.generator.normal(phase_deg, u_deg))) / (1 - match * comb)
    power_dbm = 10 * np.log10(np.abs(incident) ** 2 / factor) + 30
    reference = {"phase_deg": phase_deg, "u_deg": u_deg, "gamma_re": comb.real, "gamma_im": comb.imag}
    return {
        "raw/power_step.csv": _raw_step(nvna, incident, sensor * incident, noise),
        "power_readings.csv": _table({"freq_hz": _HARMONICS, "power_dbm": power_dbm}),
        "raw/phase_step.csv": _raw_step(nvna, match * sent, sent, noise),
        "comb.csv": _table({"freq_hz": _HARMONICS, **reference}),
    }


def _amplifier(nvna: Nvna, study: schema.Study) -> Files:
    assert study.calibration is not None
    device, drives = Amplifier(), np.linspace(-22, -2, 81)
    sent = nvna.small_tones(drives, harmonics=2, phases=4)
    a, b, current = nvna.drive(device, _HARMONICS, sent.reshape(-1, 2, 2))
    a, b = (nvna.noise(one, study.dut["waves"].noise or 0) for one in nvna.read_waves(_HARMONICS, a, b, connected=False))
    v_dc: Real = np.tile([0, device.supply_v], (len(a), 1))
    i_dc = np.column_stack([0 * current, nvna.generator.normal(current, 1e-6)])
    waves = Waves.from_arrays(_HARMONICS[0], a, b, v_dc, i_dc, labels={"drive_dbm": drives.repeat(sent.shape[1])})
    levels = np.array(study.circuit["two_stages"].drive_dbm)
    gain_db, pae_pct = device.chain(2, levels)
    return _absolute_steps(nvna, study.calibration) | {
        "raw/amplifier.csv": wave_table_text(waves, MARK),
        "truth.csv": _table({"drive_dbm": levels, "gain_db": gain_db, "pae_pct": pae_pct}),
    }


@dataclass(frozen=True)
class Example:
    summary: str
    measure: Callable[[Nvna, schema.Study], Files]


EXAMPLES = {
    "amplifier": Example("A 25 GHz amplifier, from raw waves to the gain and PAE of two stages", _amplifier),
    "attenuator": Example("A 10 dB attenuator from 5 to 50 GHz, by multiline TRL", _attenuator),
}


def write_example(name: str, folder: Path, seed: int = 1) -> Path:
    """Write an example's files, and return the path of its study. Each seed is another virtual experiment."""
    if name not in EXAMPLES:
        raise InputError(f"no example is named '{name}'; {suggestion(name, EXAMPLES)}")
    parts = [(files(__package__) / "templates" / f"{part}.toml").read_text("utf-8") for part in ("calibration", name)]
    text = f'# {MARK}.\ntitle = "{EXAMPLES[name].summary} (simulated data)"\n' + "".join(parts)
    study = schema.Study.model_validate(tomllib.loads(text))
    assert study.calibration is not None
    nvna = Nvna(_REPEATABILITY, np.random.default_rng(seed))
    written = {"study.toml": text} | _standards(nvna, study.calibration) | EXAMPLES[name].measure(nvna, study)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; expected a folder for the example")
    for file, content in written.items():
        if (folder / file).exists() and (folder / file).read_bytes() != content.encode():
            raise InputError(f"{folder / file} exists, and the example would overwrite it; choose another folder")
    with atomic.staged(folder) as scratch:
        for file, content in written.items():
            atomic.write_text(scratch / file, content)
    return folder / "study.toml"
