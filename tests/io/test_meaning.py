"""Nothing that changes a file's meaning is skipped: it is read, or named in a warning or a refusal."""

import tracemalloc

import numpy as np
import pytest
import skrf
import xarray as xr
from typer.testing import CliRunner

import muf
from muf.bench.transistor import Transistor, rings
from muf.cli import app
from muf.io.files.limits import LINES


@pytest.fixture
def load(tmp_path):
    def load_text(name, text, **options):
        (tmp_path / name).write_text(text)
        return muf.load(tmp_path / name, **options)

    return load_text


def value(network, name="S11"):
    return network[name].nominal.values


def citi(columns, head="", freq=(1e9, 2e9, 3e9)):
    """`columns` holds each DATA line's words with its rows."""
    lines = ["CITIFILE A.01.01", head, "NAME DATA", f"VAR Freq MAG {len(freq)}", *(f"DATA {name}" for name in columns)]
    lines += ["VAR_LIST_BEGIN", *map(str, freq), "VAR_LIST_END"]
    return "\n".join([*lines, *(line for rows in columns.values() for line in ("BEGIN", *rows, "END")), ""])


def one_port_files(freq, reals):
    """The same one-port in each format that can lose a point."""

    def rows(pattern):
        return "".join(pattern.format(hz=hz, ghz=hz / 1e9, re=re) + "\n" for hz, re in zip(freq, reals, strict=True))

    return {
        "a.s1p": "# Hz S RI R 50\n" + rows("{hz} {re} 0"),
        "angle.s1p": "# Hz S MA R 50\n" + rows("{hz} {re} 0"),
        "a.cti": citi({"S[1,1] RI": [f"{re},0" for re in reals]}, freq=freq),
        "a.mdf": "BEGIN a\n% freq(real) S[1,1](complex)\n" + rows("{hz} {re} 0") + "END\n",
        "paired.mdf": "BEGIN ACDATA\n# Hz S RI R 50\n% F n11x n11y\n" + rows("{hz} {re} 0") + "END\n",
        "a.csv": "BEGIN CH1_DATA\nFreq(Hz),S11(REAL),S11(IMAG)\n" + rows("{hz},{re},0") + "END\n",
        "waves.csv": 'BEGIN CH1_DATA\nFreq(Hz),"A,1"(REAL),"A,1"(IMAG),"R1,1"(REAL),"R1,1"(IMAG)\n'
        + rows("{hz},{re},0,1,0")
        + "END\n",
        "a.w1p": rows("{ghz} 1 0 {re} 0"),
    }


NAMES = list(one_port_files([], []))
ONE_PORT = "# GHz S RI R 50\n1 0.5 0\n"
SDATCV = "SDATCV\nPorts\n{port}\n{ohms}\nFreq\tS[1,1] re\tS[1,1] im\tCV[1,1]\tCV[2,2]\n1e9\t{re}\t0.2\t1e-6\t4e-6\n"
OHMS = "Zr[1] re\tZr[1] im\n50\t0"


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("mark", ["NaN", "9.91E37", "-9.9E+37", "3.4028235e38", "inf"])
def test_a_lost_reading_is_named_and_has_no_value(load, name, mark):
    with pytest.warns(muf.MufWarning, match=r"1 frequencies are lost \(2 GHz\)"):
        network = load(name, one_port_files([1e9, 2e9, 3e9], [0.1, mark, 0.3])[name])
    np.testing.assert_allclose(value(network), [0.1, np.nan, 0.3])
    np.testing.assert_array_equal(network["S11"].real.u(), [0, np.nan, 0])
    assert network.table().query("freq_hz == 2e9")["u_linear"].isna().all()


@pytest.mark.parametrize("pair", ["-6 9.91E37", "759.92 45", "-9.9E37 0", "200 0"])
def test_an_overload_in_decibels_or_degrees(load, pair):
    with pytest.warns(muf.MufWarning, match="line 3.*lost"):
        assert np.isnan(value(load("a.s1p", f"# GHz S DB R 50\n1 -inf 0\n2 {pair}\n"))).tolist() == [False, True]


@pytest.mark.parametrize("name", NAMES)
def test_a_dead_point_is_named(load, name):
    freq = [1e9, 2e9, 3e9, 4e9]
    with pytest.warns(muf.MufWarning, match="exactly zero at 3 GHz.*lost"):
        load(name, one_port_files(freq, [0.1, 0.2, 0, 0.3])[name])
    load(name, one_port_files(freq, [0.001, 0.002, 0, 0.003])[name])  # a good load, with few decimals


@pytest.mark.parametrize("name", NAMES)
def test_the_edge_of_two_segments_is_read_once(load, name):
    with pytest.warns(muf.MufWarning, match="2 GHz is there twice"):
        network = load(name, one_port_files([1e9, 2e9, 2e9, 3e9], [0.1, 0.2, 0.21, 0.3])[name])
    np.testing.assert_allclose(value(network), [0.1, 0.2, 0.3])
    with pytest.raises(muf.InputError, match="rising"):
        load(name, one_port_files([2e9] * 4, [0.1] * 4)[name])


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.s1p", "# s S dB R 50\n0 -20 0\n1 -20 0\n", "first column is time"),
        ("a.s1p", "# ms S dB R 50\n0 -20 0\n", "first column is time"),
        ("a.s1p", "# dBm S dB R 50\n0 -20 0\n", "first column is power"),
        ("a.s1p", "# GHz S RI MA R 50\n1 0.5 0\n", "'ma' contradicts"),
        ("a.s1p", "# GHz S RI R\n1 0.5 0\n", "R with no impedance"),
        ("a.s1p", "# GHz Z RI R 50+5j\n1 0.5 0\n", "complex ohms"),
        ("a.s1p", "[Version] 2.0\n#\n[Number of Ports] 1\n[Reference] 50\n[Reference] 75\n1 0.5 0\n", "twice"),
        ("a.csv", "BEGIN CH1_DATA\nTime(s),S11(DB),S11(DEG)\n0,-3,0\nEND\n", "first column is time"),
        ("a.csv", "BEGIN CH1_DATA\nFreq(Hz),S11(DB),S11(DEG),S11(DB),S11(DEG)\n1e9,-3,0,-4,0\nEND\n", "twice"),
        ("a.mdf", "BEGIN a\n% Pin(real) S[1,1](complex)\n1 0.5 0\nEND\n", "sweeps Pin"),
        ("a.mdf", "BEGIN a\n% freq(real) S[1,1](complex) S11(complex)\n1e9 0.5 0 0.4 0\nEND\n", "twice"),
        ("a.mdf", "BEGIN a\n# GHz S RI\n# MHz S RI\n% F n11x n11y\n1 0.5 0\nEND\n", "differs"),
        ("a.mdf", "BEGIN a\n% freq(real) a1(complex) b1(complex)\n1e9 1 0 9.91E37 0\nEND\n", "line 3.*lost reading"),
        ("a.cti", citi({"S RI": ["1,0"] * 3}).replace("Freq", "Time"), "sweeps Time"),
        ("a.cti", citi({"S RI": ["1,0"] * 3, "U MAG": ["1"] * 3}, "#PNA COVERAGEFACTOR 0"), "COVERAGEFACTOR"),
        ("a.sdatcv", SDATCV.format(port=1, ohms=OHMS, re="9.91E37"), "line 7.*lost reading"),
        ("a.csv", "state,freq_hz,harmonic,port,a_re,a_im,b_re,b_im\n1,1e9,1,1,1,0,9.9e37,0\n", "line 2.*lost reading"),
        ("a.csv", "Freq,S[1,1]re,S[1,1]im,CV[1,1],CV[2,1],CV[1,2],CV[2,2]\n1e9,0,0,4,1,2,4\n", "symmetric"),
        ("a.xml", '<?xml version="1.0"?>\n<!-- <Measurement> -->\n<Settings><a/></Settings>', "root <Settings>"),
        ("a.s2p", "<!DOCTYPE html>\n<html><body>Not found</body></html>", "root <html>"),
        ("a.dat", '<Project name="a">\n</Project>', "root <Project>"),
    ],
)
def test_a_refusal_names_the_cause(load, name, text, cause):
    with pytest.raises(muf.InputError, match=cause):
        load(name, text)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.s1p", ONE_PORT + "# MHz S RI R 50\n2000 0.5 0\n", "differs from the first"),
        ("a.s1p", "! Port impedance is 75 ohm\n" + ONE_PORT, "header's impedance is used"),
        ("a.s1p", "!S1P File: Measurement: S21:\n" + ONE_PORT, "call the columns S21"),
        ("a.s2p", "! freq S11 S12 S21 S22\n# GHz S RI\n1 0 0 0.1 0 3 0 0 0\n", "call the columns S11, S12"),
        ("a.s2p", "! Sdd21 and Scc21\n# GHz S RI\n1 0 0 0.1 0 3 0 0 0\n", "read as single-ended"),
        ("a.s2p", "# GHz S DB\n1 -9 0 -3 0 0 0 0 0\n2 -9 0 -3 0 0 0 0 0\n", "did not measure"),
        ("a.s1p", "[Version] 2.0\n#\n[Number of Ports] 1\n1 0.5 0\n[End]\n2 0.5 0\n", r"below \[End\]"),
        ("a.cti", citi({"S RI": ["1,0"] * 3, "Weight MAG": ["1"] * 3}), "Weight are not used"),
        ("a.cti", citi({"S RI": ["1,0"] * 3}, "CONSTANT Z0 75"), "Z0 is 75"),
        ("a.cti", citi({"S RI": ["1,0"] * 3}, "#PNA STDFRQMAX 2000000000"), "not for use at 3 GHz"),
        ("a.cti", citi({"S RI": ["1,0"] * 3, "U MAG": ["0.1"] * 3}), "no COVERAGEFACTOR"),
        ("a.mdf", "VAR Z0 = 75\nBEGIN a\n% freq(real) S11(complex)\n1e9 0.5 0\nEND\n", "Z0 is 75"),
        ("a.mdf", "BEGIN a\n% freq(real) S11(complex) u(real)\n1e9 0.5 0 1\nEND\n", "columns u are not used"),
        ("a.mdf", "BEGIN a\n% x(real) S11(complex)\n1e9 0.5 0\nEND\n", "x is taken as the frequency"),
        ("a.mdf", "# Hz S RI R 75\nBEGIN a\n% freq(real) S11(complex)\n1e9 0.5 0\nEND\n", "outside a block"),
        ("a.sdatcv", SDATCV.format(port=2, ohms=OHMS, re=0.1), r"ports \[2\]"),
        ("a.csv", "freq_hz,gamma_re,gamma_im,var_re,cov,var_im,k\n1e9,0,0,1,0,1,2\n", "columns k are not used"),
        ("a.csv", "state,z0,freq_hz,harmonic,port,a_re,a_im,b_re,b_im\n1,10,1e9,1,1,1,0,1,0\n", "z0 is 10"),
    ],
)
def test_a_warning_names_what_is_not_used(load, name, text, cause):
    with pytest.warns(muf.MufWarning, match=cause):
        load(name, text)


def test_a_column_of_uncertainty_beside_power_readings(tmp_path):
    (tmp_path / "a.csv").write_text("freq_hz,power_dbm,u_db,note\n1e9,0.1,0.05,warm\n")
    with pytest.warns(muf.MufWarning, match="columns u_db are not used"):
        muf.read_power_readings(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("name", "text", "ohms"),
    [
        ("a.s1p", "! Port impedance is 50 ohm\n" + ONE_PORT, [50]),
        ("a.s2p", "# GHz S RI R 50+5j (20-3j)\n1" + " 0.1 0" * 4, [50 + 5j, 20 - 3j]),
        ("a.s2p", "# GHz S RI\n1" + " 0.1 0" * 4 + "\n! Port Impedance 30 0\n! 40 0\n", [30, 40]),
        ("a.s2p", "# GHz S RI\n1" + " 0.1 0" * 4 + "\n! Port Impedance 30 0 0 0\n! 0 0 40 0\n", [30, 40]),
        ("a.cti", citi({"S RI": ["1,0"] * 3, "PortZ[1] MAG": ["75"] * 3}), [75]),
        ("a.sdatcv", SDATCV.format(port=1, ohms="Zr[1]im\tZr[1]re\n5\t75", re=0.1), [75 + 5j]),
    ],
)
def test_reference_impedances(load, name, text, ohms):
    assert load(name, text).ohms.tolist() == ohms


def test_scikit_rf_writes_its_impedance_in_comments(tmp_path):
    network = skrf.Network(f=[1e9, 2e9], f_unit="Hz", s=[0.2, 0.2], z0=50)
    network.renormalize(20 + 15j)
    network.write_touchstone(str(tmp_path / "a"), write_z0=True)
    np.testing.assert_allclose(value(muf.renormalise(muf.load(tmp_path / "a.s1p"), 50)), 0.2)


def test_a_definition_in_other_waves(tmp_path):
    (tmp_path / "a.s1p").write_text("! S-parameter uses the pseudo definition\n# GHz S RI R (20+15j)\n1 0.5 0\n")
    with pytest.warns(muf.MufWarning, match="not those of power waves"):
        muf.read_definition(tmp_path / "a.s1p")


def test_a_unit_in_the_title_of_the_frequency(load):
    assert load("a.mdf", "BEGIN a\n% freq_MHz(real) S11(complex)\n5000 0.5 0\nEND\n").freq_hz.tolist() == [5e9]


def test_a_noise_block_is_no_network(load):
    block = "BEGIN {}\n# GHz S RI R 50\n% F {}\n1 {}\nEND\n"
    text = block.format("ACDATA", "n11x n11y", "0.5 0") + block.format("NDATA", "nfmin n11x n11y rn", "1 0.7 0 0.3")
    with pytest.warns(muf.MufWarning, match="NDATA"):
        assert value(load("a.mdf", text)) == 0.5


@pytest.mark.parametrize(
    "column", [{"U[1,1] MAG": ["0.01", "0.02", "0.04"]}, {"U[1,1] RI": ["0.01,0", "0,0.02", "0.04,0"]}]
)
def test_a_data_based_standard_has_its_uncertainty(load, column):
    text = citi({"S[1,1] RI": ["-1,0", "-0.9,0.1", "-0.8,0.2"]} | column, "#PNA COVERAGEFACTOR 2")
    short, again = load("a.dat", text)["S11"], load("b.dat", text)["S11"]
    np.testing.assert_allclose([short.real.u(), short.imag.u()], [[0.005, 0.01, 0.02]] * 2)
    assert short.real.mean().u() == pytest.approx(0.035 / 3)  # it does not average away over frequency
    assert not (short - again).real.u().any()


# Mixed mode

MODES = ("d1", "d2", "c1", "c2")
MIXED = [[f"S{to[0]}{source[0]}{to[1]}{source[1]}" for source in MODES] for to in MODES]
NUMBERED = {name: (10 * row + column + 11) / 100 for row in range(4) for column, name in enumerate(MIXED[row])}
ROWS = "1 " + "\n".join(" ".join(f"{NUMBERED[name]} 0" for name in row) for row in MIXED) + "\n"
VERSION_2 = "[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 4\n[Mixed-Mode Order]{}\n[Network Data]\n" + ROWS
LISTED = "!S4P File: Measurements: " + ",\n!".join(f"<{','.join(row)}>" for row in MIXED)


@pytest.mark.parametrize(
    "text",
    [
        VERSION_2.format(" D1,2 D3,4 C1,2 C3,4"),
        VERSION_2.format("\nD1,3 D2,4\nC1,3 C2,4"),
        f"!Correction: Sdd21(Off)\n{LISTED}:\n# GHz S RI R 50\n{ROWS}",
    ],
)
@pytest.mark.filterwarnings("ignore:.*mixed-mode parameters")
def test_mixed_mode_parameters_have_their_names(load, tmp_path, text):
    with pytest.warns(muf.MufWarning, match="holds mixed-mode"):
        network = load("a.s4p", text)
    copies = [network, muf.from_skrf(muf.to_skrf(network)), muf.renormalise(network, network.ohms)]
    for name in ("b.s4p", "b.nc", "b.meas"):
        muf.save(network, tmp_path / name)
        copies.append(muf.load(tmp_path / name))
    for copy in copies:
        assert {name: value(copy, name).item() for name in copy.names} == pytest.approx(NUMBERED)
        assert dict(zip(copy.modes, copy.ohms, strict=True)) == {"d1": 100, "d2": 100, "c1": 25, "c2": 25}
    with pytest.raises(KeyError):
        network["S21"]


def test_mixed_mode_titles_of_columns(load):
    network = load("a.cti", citi({f"{name} RI": [f"{number},0"] for name, number in NUMBERED.items()}, freq=[1e9]))
    assert value(network, "Sdd21") == 0.21


def test_only_a_two_port_of_one_mode_is_a_two_port(load):
    text = "! Measurements: {}\n# GHz S RI R 50\n1 0.1 0 0.2 0 0.3 0 0.4 0\n"
    with pytest.warns(muf.MufWarning, match="holds mixed-mode"):
        line, pair = (
            load("a.s2p", text.format(names)) for names in ("Sdd11 Sdd21 Sdd12 Sdd22", "Sdd11 Scd11 Sdc11 Scc11")
        )
    assert value(line, "Sdd21") == value(line, "S21") == value(pair, "Scd11") == 0.2
    assert "Sdd21" in muf.cascade(line, line).names
    with pytest.raises(muf.InputError, match="holds the modes d1, c1"):
        muf.cascade(pair, pair)


def test_a_study_of_mixed_mode_data(tmp_path):
    (tmp_path / "a.ts").write_text(VERSION_2.format(" D1,2 D3,4 C1,2 C3,4"))
    (tmp_path / "study.toml").write_text('[uncertainty]\nsamples = 0\n[dut.pair]\nmeasured = "a.ts"\nnoise = 1e-3\n')
    assert CliRunner().invoke(app, ["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]).exit_code == 0
    assert ",Sdd21,re,0.21,0.001," in (tmp_path / "out" / "pair.csv").read_text()
    assert "Sdd21" in (tmp_path / "out" / "report.html").read_text()


# X-parameters


def xnp(conditions, gamma=0, ohms=50, output=2, supply=None):
    """A linear amplifier with S21 = 10 and S22 = 0.5, as measured into the reflection `gamma`."""
    ports = max(output, supply or 0)
    lines = [line for line in conditions if line[0] == "!"]
    lines += ["BEGIN XParamAttributes", "% Index(int) Version(real) NumPorts(int) NumFundFreqs(int)", f"0 2 {ports} 1"]
    lines += ["END", "BEGIN XParamPortData", "% PortNumber(int) RefZ0(complex)"]
    lines += [*(f"{port} {ohms * (port != supply)} 0" for port in range(1, ports + 1)), "END", "VAR fund_1(real) = 1e9"]
    lines += [*(f"VAR {line}" for line in conditions if line[0] != "!"), "BEGIN XParamData"]
    small = [f"{letter}_{port}_1_{output}_1(complex)" for letter in "ST" for port in (1, output)]
    lines.append(
        f"% AN_1_1 FB_1_1(complex) FB_{output}_1(complex) {' '.join(small)}" + (f" FI_{supply}" if supply else "")
    )
    for drive in (0.01, 0.02, 0.04):
        b21 = complex(10 * drive / (1 - 0.5 * gamma))
        lines.append(f"{drive} 0 0 {b21.real} {b21.imag} 0 0 0.5 0 0 0 0 0" + (" 0.05" if supply else ""))
    return "\n".join([*lines, "END", ""])


def matched(model, name="gain_db"):
    return muf.simulate_chain([model], -4)[name].nominal.values.item()


@pytest.mark.parametrize(
    ("conditions", "gamma", "ohms"),
    [
        (["ZM_2_1 = 100", "ZP_2_1 = 0"], 1 / 3, 50),
        (["ZM_2_1 = 25", "ZP_2_1 = 90"], 1j, 25),
        (["ZX_2_1 = 50", "ZY_2_1 = 100", "ZM_2_2 = 10", "ZP_2_2 = 0"], 0.5 + 0.5j, 50),
        (["! GM_2_1=0.4   NumPts=1", "! GP_2_1=90   NumPts=1", "! fund_1=[1 GHz->2 GHz]   NumPts=2"], 0.4j, 50),
        (["! ZM_2_1=0.15 kOhm   NumPts=1", "! ZP_2_1=0   NumPts=1"], 0.5, 50),
        (["! GM_2_1=0   NumPts=1"], 0, 50),
    ],
)
def test_the_load_of_x_parameters(load, conditions, gamma, ohms):
    model = load("a.xnp", xnp(conditions, gamma, ohms))
    np.testing.assert_allclose(value(model, "XF21") / value(model, "A11"), 10)


@pytest.mark.parametrize(("output", "supply"), [(2, 3), (3, 2)])
@pytest.mark.filterwarnings("ignore:.*only DC come last", "ignore:.*uncertainty")
def test_a_port_that_carries_only_dc(load, tmp_path, output, supply):
    model = load("a.xnp", xnp([f"! VDC_{supply}=10   NumPts=1"], output=output, supply=supply))
    muf.save(model, tmp_path / "b.xnp")
    for copy in (model, muf.load(tmp_path / "b.xnp")):
        assert matched(copy) == pytest.approx(20)
        assert matched(copy, "pae_pct") == pytest.approx(100 * 99 * 10**-3.4 / 0.5)


@pytest.mark.filterwarnings("ignore:.*(sweeps a load|uncertainty|outside|only a label)")
def test_an_exported_load_pull_converges_to_its_model(tmp_path):
    _, a, b, _ = Transistor().load_pull(np.array([-1.0, 0, 1]), rings(0, 0.45, 3))
    model = muf.fit_load_dependent_x(muf.Waves.from_arrays(1e9, a, b))
    steps = np.linspace(-0.3, 0.3, 5)
    muf.save(model, tmp_path / "a.xnp", loads=steps[:, None] + 1j * steps)
    loads = {"short list": [0.1], "whole list": [0.1] + [0] * (model.harmonics - 1)}
    powers = [
        muf.simulate_chain([each], 0, loads=loads)["pout_dbm"].nominal.values.ravel()
        for each in (model, muf.load(tmp_path / "a.xnp"))
    ]
    np.testing.assert_allclose(powers, powers[0][1], atol=0.005)


# Other ways in


@pytest.mark.parametrize("end", [b"\n", b"\r"])
def test_too_many_lines_are_refused_before_they_are_read(tmp_path, end):
    (tmp_path / "a.s1p").write_bytes((b"1" + end) * (LINES.most + 1))
    tracemalloc.start()
    try:
        with pytest.raises(muf.InputError, match="20,000,001 lines"):
            muf.load(tmp_path / "a.s1p")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_stored_result_that_xarray_copied(tmp_path):
    labels = {"name": ["a", "b"], "load": ("name", [0.5j, 0.1]), "on": ("name", [True, False]), "freq_hz": 1e9}
    stored = {"x": muf.normal("x", xr.DataArray([1.0, 2.0], labels, "name"), 0.1), "y": muf.normal("y", 1j, 0.1)}
    muf.save(stored, tmp_path / "a.nc")
    with xr.open_datatree(tmp_path / "a.nc") as tree:
        tree.to_netcdf(tmp_path / "b.nc", engine="h5netcdf")
    for name, copy in muf.load(tmp_path / "b.nc").items():
        xr.testing.assert_identical(copy.nominal, stored[name].nominal)
        assert not (copy - stored[name]).real.u().any()
