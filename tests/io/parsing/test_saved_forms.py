"""Each kind of text input, as people save it, reads as the clean file does. Implausible data get a warning."""

import contextlib
import dataclasses
import re
import unicodedata
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support.synthetic import EVERYTHING, GHZ, WAVE_HEADER, raw, two_port, write, write_s2p, write_study

import muf
from muf.io.waves.wave_table import wave_table_text
from muf.rf import grids
from muf.study.checking import check_study
from muf.study.schema import read_study

KIT = """\
title = "Größe"
serial = "é 7"
band = ["0.5 GHz", "60 GHz"]
source = "invented"
[standards.Short]
model = "offset-short"
delay = "30.5 ± 0.25 ps"
l0 = { value = "2.5 pH", half_width = "0.5 pH", distribution = "triangular" }
[comb]
freq = ["1 GHz", "2 GHz"]
phase_deg = ["1.5(4)", "2.5(4)"]
gamma = "0.125 @ 30 deg ± 0.02"
"""
TABLES = {
    "waves.csv": (
        muf.read,
        f"{WAVE_HEADER},level,load,v_dc,i_dc\n"
        "kalt,1e9,1,1,0.125,-1.250,0.5,1e-3,-2.5,größe,5.125,0.25\nkalt,2e9,2,1,0,0,1.125,0.75,-2.5,größe,,\n"
        "warm,1.5e9,1,1,0.375,0.5,-0.5,2e-3,1.125,z0,5.25,0.5\nwarm,3e9,2,1,0,0,2.125,0.25,1.125,z0,,\n",
    ),
    "meter.csv": (muf.read_power_readings, "freq_hz,power_dbm\n1e9,-0.458\n2.5e9,1.125\n"),
    "comb.csv": (
        muf.read_comb,
        "freq_hz,phase_deg,u_deg,gamma_re,gamma_im\n1e9,1.125,0.5,0,-0.25\n2e9,170,1.5,0.1,0\n",
    ),
    "loads.csv": (muf.read_loads, "load,harmonic,gamma_re,gamma_im\ngröße,1,0.125,-0.5\ngröße,2,1,0\n"),
    "cov.csv": (muf.read_definition, "freq_hz,gamma_re,gamma_im,var_re,cov,var_im\n1e9,0.5,-0.125,1.5e-6,1e-7,2e-6\n"),
}
TOML = {
    "study.toml": (lambda path: read_study(path)[0], 'title = "Größe"\n' + EVERYTHING),
    "kit.toml": (muf.read_kit, KIT),
}
FILES = TABLES | TOML


def first_line(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


def in_gigahertz(text):
    return text.replace("freq_hz", "Freq (GHz)").replace("e9", "")


ANY_FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "one byte of Windows-1252": lambda text: text.encode().replace("ö".encode(), b"\xf6", 1),
    "Windows line ends": lambda text: text.replace("\n", "\r\n"),
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "empty rows": lambda text: "\n" + text.replace("\n", "\n \n\n"),
    "stray spaces": lambda text: text.replace("\n", " \t\n  ").replace(",", " ,\xa0"),
    "separate accents": lambda text: unicodedata.normalize("NFD", text),
    "a comment above": lambda text: "# Bench 2, Monday\n" + text,
}
TABLE_FORMS = {
    "tabs": lambda text: text.replace(",", "\t"),
    "semicolons": lambda text: text.replace(",", ";"),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda text: text.replace(",", "\t").replace(".", ",").encode("utf-16"),
    "quoted decimal commas": lambda text: re.sub(r"[^,\n]+", lambda cell: f'"{cell[0].replace(".", ",")}"', text),
    "capitals": first_line(str.upper),
    "words": first_line(lambda line: line.replace("_", " ")),
    "a title": lambda text: "sep=,\nLoad and state, by harmonic;2024\n\n" + text,
    "an empty column and row": lambda text: text.replace("\n", ",\n") + ",,,\n",
    "a typographic minus": lambda text: text.replace("-", "\N{MINUS SIGN}"),
    "GHz": in_gigahertz,
}
TOML_FORMS = {
    "keys in capitals": lambda text: re.sub(
        r"\b(?!thru|line|short)\w+(?= =)|(?<=^\[)\w+", lambda key: key[0].upper(), text, flags=re.M
    ),
    "words in capitals": lambda text: re.sub(
        r"multiline-trl|incident|x-parameters|offset-short|triangular", lambda word: word[0].upper(), text
    ),
    "units in capitals": lambda text: re.sub(r" (mm|GHz|ps|pH|deg)\b", lambda unit: unit[0].upper(), text),
    "decimal commas": lambda text: re.sub(r"(?<=\d)\.(?=\d)(?=[^\"\n=]*\")", ",", text),
    "spaces inside quotes": lambda text: re.sub(r'"([^"]*)"', r'" \1 "', text),
    "tabs": lambda text: text.replace(" = ", "\t=\t"),
}
CASES = [(name, form) for name in FILES for form in (*ANY_FORMS, *(TABLE_FORMS if name in TABLES else TOML_FORMS))]


def plain(value):
    """All the numbers, labels and uncertainties of what a reader gives, but not where it was read."""
    if isinstance(value, muf.Quantity):
        return (
            plain(value.nominal),
            value.u().values.tolist(),
            [(mechanism.id, mechanism.distribution) for mechanism in value.mechanisms],
        )
    if isinstance(value, xr.DataArray):
        return value.values.tolist(), {name: coordinate.values.tolist() for name, coordinate in value.coords.items()}
    if dataclasses.is_dataclass(value):
        return {key: plain(member) for key, member in vars(value).items() if key not in ("source", "listing")}
    return {key: plain(member) for key, member in value.items()} if isinstance(value, dict) else value


def read_as(name, folder, content):
    folder.mkdir(exist_ok=True)
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return FILES[name][0](folder / name)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    with muf.settings(samples=0):
        yield {name: plain(read_as(name, tmp_path_factory.mktemp("clean"), text)) for name, (_, text) in FILES.items()}


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize(("name", "form"), CASES)
def test_a_saved_form_reads_as_the_clean_file(tmp_path, clean, name, form):
    forms = ANY_FORMS | (TABLE_FORMS if name in TABLES else TOML_FORMS)
    assert plain(read_as(name, tmp_path / "März (neu) 測定", forms[form](FILES[name][1]))) == clean[name]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("meter.csv", "freq_hz\tpower_dbm\n1e9\t1,125\n", "line 2.*thousands or decimals"),
        ("meter.csv", "freq_hz;power_dbm\n1e9;1,5\n2e9;2.5\n", "line 2.*mixes decimal points and commas"),
        ("meter.csv", "freq_hz;power_dbm\n1.000.000;1,5\n", "line 2.*between the thousands"),
        ("meter.csv", "freq_hz,power_dbm\n1e9,1,5\n", "line 2.*decimal comma outside quotes"),
        ("meter.csv", b"PK\3\4\0\0 a workbook", "save a workbook as CSV"),
        ("waves.csv", TABLES["waves.csv"][1].replace("kalt", "Kalt", 1), "'Kalt' spelt in two ways"),
        ("study.toml", EVERYTHING.replace("ereff = 1", "ereff = 1,5"), "line 3.*decimal point"),
        ("study.toml", EVERYTHING.replace('"pad.s2p"', "“pad.s2p”"), "straight quotes"),
        ("study.toml", EVERYTHING.replace('"25.00(1) mm"', "25 mm"), "go in quotes"),
        ("study.toml", EVERYTHING.replace("ereff = 1", "ereff = 1\nEreff = 2"), "are one key"),
        ("study.toml", "Bench 2\n" + EVERYTHING, "line 1.*starts with #"),
        ("study.toml", EVERYTHING.encode("gbk"), "factor: cannot read.*not UTF-8"),
        ("kit.toml", KIT.replace("30.5 ± 0.25", "30,500"), "delay.*thousands or decimals"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore:.*not UTF-8")
def test_an_ambiguous_file_is_refused_with_its_cause(tmp_path, name, content, cause):
    with pytest.raises(muf.InputError, match=f"{name}.*{cause}"):
        read_as(name, tmp_path, content)


@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_accents_in_a_path_match_in_either_form(tmp_path, form):
    folder = tmp_path / unicodedata.normalize(form, "März neu")
    folder.mkdir()
    write_s2p(folder / unicodedata.normalize(form, "dämpfer.s2p"), two_port(0, 0.5))
    run = muf.run_study(write(tmp_path / "a.toml", '[dut.a]\nmeasured = "März neu/dämpfer.s2p"'), samples=0)
    assert run["a"]["S21"].nominal.values.tolist() == [0.5] * 4


@pytest.mark.parametrize(("form", "unit"), [("%g", 1), ("%.5e", 1e6), ("%f", 1e9), ("%.0f", 1), ("%.9f", 1e9)])
def test_rounded_frequencies_match(form, unit):
    for grid in (np.geomspace(1e7, 67e9, 201), np.linspace(1e9, 11e9 / 3, 1001)):
        rounded = np.array([float(form % (frequency / unit)) * unit for frequency in grid])
        assert grids.find(rounded, grid).tolist() == grids.find(grid, rounded).tolist() == list(range(len(grid)))


def test_frequencies_that_differ_by_more_than_rounding_do_not_match():
    assert grids.find(np.array([1e9 + 1e4, 1e9 + 4e4, 1.0000123e9, 100.4e3]), np.array([1e5, 1e9])).tolist() == [-1] * 4


@pytest.mark.slow
def test_files_in_other_units_give_the_same_study(tmp_path):
    study = write_study(tmp_path, EVERYTHING.partition("[model")[0])
    expected = muf.run_study(study, samples=0)
    for name in ("meter.csv", "comb.csv"):
        write(tmp_path / name, in_gigahertz((tmp_path / name).read_text()))
    write_s2p(tmp_path / "pad.s2p", raw(two_port(0.1, 0.5j)), GHZ * 1e3 + 0.003)
    write(tmp_path / "pad.s2p", (tmp_path / "pad.s2p").read_text().replace("GHz", "MHz"))
    converted = muf.run_study(study, samples=0)
    for name in ("pad", "tickled"):
        np.testing.assert_allclose(
            converted.tables[name][["nominal", "u_linear"]], expected.tables[name][["nominal", "u_linear"]], rtol=1e-12
        )


def test_harmonics_may_be_rounded_one_by_one(tmp_path):
    rows = [f"a,{harmonic * 10e9 / 9:g},{harmonic},1,1,0,1,0" for harmonic in (1, 2, 3, 10)]
    assert muf.read(write(tmp_path / "a.csv", WAVE_HEADER, *rows)).freq_hz.tolist() == [1.11111e9]


@pytest.mark.parametrize("text", ["freq_hz,power_dbm\n1.5,0\n2.5,0", "freq_ghz,power_dbm\n1e9,0"])
def test_a_table_in_the_wrong_unit_gets_a_warning(tmp_path, text):
    with pytest.warns(muf.MufWarning, match="implausible"):
        read_as("meter.csv", tmp_path, text)


def one_port_study(folder, open_key):
    for name, gamma in {"short": -1, "open": 1, "load": 0}.items():
        write_s2p(folder / f"{name}.s2p", 30 * raw(two_port(gamma, 0)))  # raw readings may have any size
    write(folder / "open.s1p", "# GHz S RI R 50", "1 1.002 0", "2 1.2 0", "3 1.1 0", "4 1 0")
    write(folder / "kit.toml", KIT, '[standards.o]\nmodel = "data"\nfile = "open.s1p"')
    return write(
        folder / "study.toml",
        '[calibration]\nmethod = "one-port"' + '\nkit = "kit.toml"' * ("standard" in open_key),
        f'standards = {{ short = "short.s2p", load = "load.s2p", open = {{ measured = "open.s2p", {open_key} }} }}',
    )


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ('definition = "open.s1p"', ["open.s1p has a gain of up to 1.58 dB, at 2 GHz to 3 GHz"]),
        ('standard = "o"', ["open.s1p has a gain of up to 1.58 dB"]),
        ("gamma = 1.1", ["gain of up to 0.828 dB"]),
        ('gamma = "1.1 ± 0.05"', []),
        ("gamma = 1", []),
    ],
)
def test_a_standard_with_gain_gets_a_warning(tmp_path, key, words):
    study = one_port_study(tmp_path, key)
    for messages in [muf.run_study(study, samples=0).warnings, *[check_study(study).warnings] * ("gamma" not in key)]:
        messages = [message for message in messages if "passive" in message]
        assert len(messages) == len(words)
        assert all(expected in message for expected, message in zip(words, messages, strict=True))


@pytest.mark.parametrize("name", ["pad.s2p", "tickled.csv"])
def test_identical_repeats_get_a_warning_in_any_saved_form(tmp_path, name):
    study = write_study(tmp_path, f'[dut.a]\nmeasured = ["{name}", "again-{name}"]')
    (tmp_path / f"again-{name}").write_bytes((tmp_path / name).read_text().encode("utf-16"))
    assert ["two repeats are identical" in message for message in check_study(study).warnings] == [True]


LABELS = st.text("ab =+-@;,\"'é\t", min_size=1, max_size=6).filter(
    lambda text: text == text.strip() and "'" not in text
)


@given(states=st.lists(LABELS, min_size=1, max_size=3, unique=True), seed=st.integers(0, 99))
def test_a_wave_table_reads_back(tmp_path_factory, states, seed):
    a, b = np.random.default_rng(seed).normal(size=(2, len(states), 2, 2)) * (1 - 2j)
    waves = muf.Waves.from_arrays(1e9, a, b, labels={"load": states})
    reloaded = read_as("waves.csv", tmp_path_factory.getbasetemp(), wave_table_text(waves, "a title,\nof two lines"))
    np.testing.assert_allclose([reloaded.a.nominal, reloaded.b.nominal], [a, b], rtol=1e-11)
    assert reloaded.a.coords["load"].values.tolist() == states


PIECES = [
    *',;.-0 \n"#[]{}=',
    "",
    "nan",
    "inf",
    "-1",
    "1e308",
    "9" * 30,
    "true",
    "[]",
    "{}",
    "[[1]]",
    '""',
    "1979-05-27",
]


@pytest.mark.parametrize("name", ["kit.toml", "cov.csv", "study.toml"])
@settings(max_examples=60)
@given(
    place=st.integers(0, 9999), piece=st.sampled_from(PIECES), how=st.sampled_from(["value", "value", "word", "cut"])
)
def test_damaged_files_give_a_result_or_an_input_error(tmp_path_factory, name, place, piece, how):
    text, folder = FILES[name][1], tmp_path_factory.getbasetemp()
    spans = [
        match.span()
        for match in re.finditer(
            r'(?<== )("[^"]*"|\[.*\]|[\w.-]+)' if how == "value" and "=" in text else r"[\w.-]+", text
        )
    ]
    start, stop = spans[place % len(spans)]
    with warnings.catch_warnings(), contextlib.suppress(muf.InputError):
        warnings.simplefilter("ignore", muf.MufWarning)
        write(folder / name, text[:start] if how == "cut" else text[:start] + piece + text[stop:])
        (check_study if name == "study.toml" else FILES[name][0])(folder / name)
