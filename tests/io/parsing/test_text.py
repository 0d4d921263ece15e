"""What all text files share: encodings, line ends, and damage."""

import contextlib
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.synthetic import EVERYTHING, random_complex, write, write_study, write_w2p

import muf
from muf.io.parsing.numbers import check_last_number
from muf.io.parsing.text import read_text
from muf.study.schema import read_study

READERS = {
    "line.s2p": muf.read,
    "new.ts": muf.read,
    "sweep.w2p": muf.read,
    "tickled.csv": muf.read,
    "meter.csv": muf.read_power_readings,
    "comb.csv": muf.read_comb,
    "loads.csv": muf.read_loads,
    "study.toml": read_study,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = write_study(tmp_path_factory.mktemp("whole"), EVERYTHING).parent
    write_w2p(folder / "sweep.w2p", *random_complex(0, 2, 4, 2, 2))
    write(folder / "tickled.csv", *(folder / "tickled.csv").read_text().splitlines()[:9])
    write(
        folder / "new.ts",
        "[Version] 2.0\n# MHz S DB R 50\n[Number of Ports] 2\n[Number of Frequencies] 2\n[Reference] 50\n75",
        "[Matrix Format] Lower\n[Mixed-Mode Order] S1 S2\n[Network Data]\n1 -3 0\n-1 5 -2 9\n2 -3 0\n-1 5 -2 9\n[End]",
    )
    return folder


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    (tmp_path / "a").write_bytes(f"1 ± 2 µm{end}next{end}".encode(encoding))
    assert read_text(tmp_path / "a") == "1 ± 2 µm\nnext\n"


def test_a_guessed_encoding_is_told_where_it_could_garble_names(tmp_path):
    (tmp_path / "a.csv").write_bytes("load,harmonic,gamma_re,gamma_im\nkurzschluß,1,-1,0\n".encode("cp1252"))
    with pytest.warns(muf.MufWarning, match="line 2: not UTF-8"):
        assert list(muf.read_loads(tmp_path / "a.csv")) == ["kurzschluß"]


@pytest.mark.parametrize(("content", "message"), [(b" \n", "is empty"), (b"PK\3\4\0\0" + b"x" * 99, "not a text file")])
def test_files_without_text(tmp_path, content, message):
    (tmp_path / "a.s2p").write_bytes(content)
    with pytest.raises(muf.InputError, match=message):
        muf.read(tmp_path / "a.s2p")


def spreadsheet(value):
    return f"{value:.2E}" if 0 < abs(value) < 1e-4 else f"{value:.9f}".rstrip("0").rstrip(".")


WRITERS = [
    repr,
    spreadsheet,
    *(form.__mod__ for form in ("%g", "%.10g", "%#.7g", "%e", "%.15E", "%f", "%+.9f", "%.2f")),
    lambda value: f"{value:e}" if value else "0",
    lambda value: f"{value:g}".replace(".", ","),
]


@pytest.mark.filterwarnings("ignore::muf.MufWarning")
@pytest.mark.parametrize("writer", WRITERS)
def test_a_whole_last_number_is_never_refused(writer):
    generator = np.random.default_rng(0)
    for _ in range(400):
        values = generator.uniform(1, 10, generator.integers(1, 12)) * 10.0 ** generator.integers(-8, 3)
        last = generator.choice([0, 1, -0.5, 1e-5, 120, 1.2345678, values[0] * 10, values[0] / 10, values[0] * 1.1])
        column = [writer(value) for value in [*values.tolist(), float(last)]]
        check_last_number(Path("a"), "\n".join(column), column, len(column))


def write_one_port(path, form, values, cut=0):
    text = "# RI\n" + "\n".join(f"{number} 0 {form % value}" for number, value in enumerate(values, 1))
    path.write_text(text[: len(text) - cut])
    return path


@pytest.mark.parametrize("form", ["%r", "%g", "%.10g", "%e", "%.8f"])
def test_a_file_needs_no_last_line_end(tmp_path, form):
    values = random_complex(0, 40).real.tolist()
    network = muf.read(write_one_port(tmp_path / "a.s1p", form, values))
    assert network["S11"].imag.nominal.values.tolist() == [float(form % value) for value in values]


@pytest.mark.parametrize("cut", [1, 2, 3, *range(5, 12)])  # 4 leaves a number that %#.7g could have written
def test_a_cut_in_a_fixed_format_is_refused(tmp_path, cut):
    with pytest.raises(muf.InputError, match=r"line 6: .*(cut short|expected a number)"):
        muf.read(write_one_port(tmp_path / "a.s1p", "%e", [1.5e-3, 2.5e-3, 1e-4, 3e-3, 1.23456e-3], cut))


@pytest.mark.parametrize("cut", [1, 4, 10])
def test_a_likely_cut_in_a_free_format_is_a_warning(tmp_path, cut):
    values = [0.001234567891, 1.23456789e-5, 0.00987654321, 0.0011223344556, 1.234567891e-5]
    with pytest.warns(muf.MufWarning, match="line 6: .*may be cut short"):
        muf.read(write_one_port(tmp_path / "a.s1p", "%.10g", values, cut))


def read_or_refuse(name, content, folder):
    path = folder / f"damaged-{name}"
    path.write_bytes(content)
    with warnings.catch_warnings(), contextlib.suppress(muf.InputError):
        warnings.simplefilter("ignore", muf.MufWarning)
        READERS[name](path)


@pytest.mark.parametrize("name", READERS)
def test_a_cut_anywhere_gives_a_result_or_an_input_error(folder, name):
    whole = (folder / name).read_bytes()
    for size in range(0, len(whole), 1 + len(whole) // 150):
        read_or_refuse(name, whole[:size], folder)


PIECES = st.sampled_from([*',;.-e0 \n\t"#![]{}=\\\0', "", "nan", "inf", "1e999", "1e308", "9" * 30, "²"])
EDITS = st.tuples(st.integers(0, 9999), st.integers(0, 12), PIECES.map(str.encode) | st.binary(max_size=3))


@pytest.mark.parametrize("name", READERS)
@settings(max_examples=80)
@given(edits=st.lists(EDITS, min_size=1, max_size=3))
def test_mangled_files_give_a_result_or_an_input_error(folder, name, edits):
    content = bytearray((folder / name).read_bytes())
    for place, length, piece in edits:
        start = place * 37 % len(content)
        content[start : start + length] = piece
    read_or_refuse(name, bytes(content), folder)
