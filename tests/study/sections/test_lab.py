"""Kits, the bench's errors, fixtures and the other methods, from study files."""

import numpy as np
import pytest
import skrf
from support.virtual import Analyser, network

import muf
from muf.cli import main
from muf.io.networks.touchstone import touchstone_text
from muf.io.waves.wave_table import wave_table_text

GRID = np.array([10e9, 20e9, 30e9])
ANALYSER = Analyser(GRID)
FIXTURE = np.array([[0.1, 0.8j], [0.8j, -0.1j]])
KIT = """
serial = "1"
band = ["1 GHz", "40 GHz"]
source = "invented"
standards.short = { model = "offset-short", delay = "0 ± 0.02 ps" }
standards.open = { model = "offset-open", c0 = "0 ± 1 fF" }
standards.match = { model = "offset-load", resistance = "50 ± 0.1 ohm" }
standards.pad = { model = "data", file = "fixture.s2p", u = 0.001 }
"""
STANDARDS = 'standards = { match = "match.s2p", short = "short.s2p", open = "open.s2p" }\n'
METHODS = {
    "solt": STANDARDS + 'thru = "thru.s2p"\nisolation = "match.s2p"\n',
    "unknown-thru": STANDARDS + 'thru = { measured = "thru.s2p", delay = "0 ps" }\nswitch_terms = "switch.s2p"\n',
    "lrm": 'thru = "thru.s2p"\nmatch = "match.s2p"\nreflect = { measured = "open.s2p", estimate = 1 }\n'
    'switch_terms = "switch.s2p"\nswitch_noise = 0.001\n',
}
DUT = '[dut.device]\nmeasured = "device.s2p"\n'


@pytest.fixture
def run(tmp_path):
    standards = {"thru": ANALYSER.line(0), "device": ANALYSER.device}
    standards |= {name: gamma * np.eye(2) for name, gamma in (("short", -1), ("open", 1), ("match", 0))}
    files = {name: ANALYSER.raw(s) for name, s in standards.items()}
    files |= {
        name: muf.SParameters.from_arrays(GRID, network(GRID, s).s)
        for name, s in (("switch", ANALYSER.switch), ("fixture", FIXTURE))
    }
    for name, contents in files.items():
        (tmp_path / f"{name}.s2p").write_text(touchstone_text(contents))
    (tmp_path / "kit.toml").write_text(KIT, "utf-8")

    def run(method, keys="", tables=DUT, out=None, samples=0):
        text = f'[calibration]\nmethod = "{method}"\nkit = "kit.toml"\n{METHODS.get(method, "")}{keys}\n{tables}'
        (tmp_path / "study.toml").write_text(text, "utf-8")
        return muf.run_study(tmp_path / "study.toml", out, samples=samples)

    return run


@pytest.mark.parametrize("method", METHODS)
def test_each_method_with_a_kit_and_every_error_of_the_bench(run, method, tmp_path):
    bench = """[bench]
connector = { reflection = 1e-3, at = "30 GHz" }
cable = { gain_db = 0.01, phase_deg = 0.1, ports = 2 }
drift = { reflection = 1e-4 }
receivers = { noise_floor = 1e-5, trace_noise_db = 0.002, compression_db = 0.01 }
"""
    outcome = run(method, tables=bench + DUT, out=tmp_path / "out", samples=200)
    np.testing.assert_allclose(outcome["device"].s.nominal, ANALYSER.device, atol=1e-10)
    budget = outcome["device"]["S22"].budget("origin")
    origins = ["standard definitions", "connection repeatability", "cable flexure", "drift", "noise floor"]
    assert all(budget[origin].min() > 0 for origin in (*origins, "trace noise", "receiver nonlinearity"))
    assert ("receiver noise" in budget) == (method == "lrm")
    assert "cable flexure" in (tmp_path / "out/report.html").read_text("utf-8")
    assert "kit.toml" in outcome.inputs


def test_a_saved_calibration_keeps_the_analysers_nonlinearity_in_common(run, tmp_path):
    tables = '[bench]\nreceivers = { compression_db = 0.05 }\n[dut.thru]\nmeasured = "thru.s2p"\n'
    run("solt", tables=tables, out=tmp_path / "out")
    thru = run("saved", 'file = "out/calibration.nc"', tables)["thru"]["S21"]
    assert thru.budget("origin")["receiver nonlinearity"].max() < 1e-9


def test_fixtures_and_a_complex_reference(run, tmp_path):
    outcome = run(
        "solt",
        'fixtures = { port1 = "pad", port2 = "fixture.s2p" }\nreference_impedance = "20+10j ohm"',
        out=tmp_path / "out",
    )
    fixture = network(GRID, FIXTURE)
    expected = fixture.inv ** network(GRID, ANALYSER.device) ** fixture.flipped().inv
    expected.renormalize(20 + 10j, s_def="power")
    np.testing.assert_allclose(outcome["device"].s.nominal, expected.s, atol=1e-10)
    assert outcome["device"].reference.ohms == (20 + 10j,)
    assert muf.read(tmp_path / "out/device.s2p").reference.ohms == (20 + 10j,)
    written = skrf.io.Touchstone(str(tmp_path / "out/device.s2p"))
    assert (written.z0 == 20 + 10j).all() and written.s_def == "power"
    assert "pad definition" in outcome["device"]["S11"].budget()


def test_a_sensor_behind_a_path(run, tmp_path):
    def write(name, gamma):
        seen = (network(GRID, FIXTURE) ** network(GRID, gamma * np.eye(2)).s11).s
        waves = ANALYSER.read_waves(np.ones((3, 1, 1)), seen, np.arange(3)[:, None])
        (tmp_path / f"far_{name}.csv").write_text(wave_table_text(waves))

    for name, gamma in (("short", -1), ("open", 1), ("match", 0)):
        write(name, gamma)
    (tmp_path / "readings.csv").write_text("freq_hz,power_dbm\n1e10,0\n2e10,0\n3e10,0\n")
    power = '[calibration.power]\nmeasured = "far_match.csv"\nreadings = "readings.csv"\nreading_is = "incident"\n'
    path = 'path = { short = "far_short.csv", open = "far_open.csv", match = "far_match.csv" }\n'
    for between in (path, 'adapter = "pad"\n'):
        outcome = run("solt", tables=power + between + '[dut.sensor]\nmeasured = "far_match.csv"')
        np.testing.assert_allclose(abs(outcome["sensor"]["A11"].nominal), np.sqrt(1e-3) / 0.8, rtol=1e-9)


@pytest.mark.parametrize(
    ("method", "keys", "message"),
    [
        ("unknown thru", "", "did you mean 'unknown-thru'"),
        ("one-port", 'standards = { short = "short.s2p", open = "open.s2p" }', "found 2 reflection standard"),
        ("one-port", 'standards = { odd = "short.s2p" }', "calibration.standards.odd has no definition"),
        ("one-port", 'standards.a = { measured = "short.s2p", standard = "shrot" }', "did you mean 'short'"),
        ("one-port", 'standards.a = { port1 = "short.s2p" }', "both `port1` and `port2`"),
        ("solt", "fixtures.prot1 = 'pad'", "unknown key 'calibration.fixtures.prot1'; did you mean 'port1'"),
        ("solt", "first_tier = { method = 'lrm', thur = 1 }", "unknown key 'calibration.first_tier.thur'"),
        ("saved", 'file = "thru.s2p"', "not a whole result file"),
    ],
)
def test_faults_are_named(run, method, keys, message):
    with pytest.raises(muf.InputError, match=message):
        run(method, keys)


def test_missing_switch_terms_and_a_kit_outside_its_band(run, tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "unknown-thru", STANDARDS + 'thru = "thru.s2p"\n')
    with pytest.raises(muf.InputError, match="needs switch terms"):
        run("unknown-thru")
    assert run("unknown-thru", 'switch_terms = "removed"')["calibration"].switch_terms is None
    (tmp_path / "kit.toml").write_text(KIT.replace("40 GHz", "18 GHz"), "utf-8")
    with pytest.raises(muf.InputError, match="20 GHz to 30 GHz, outside the kit's band of 1 GHz to 18 GHz"):
        run("solt")


def test_the_kit_command(tmp_path, monkeypatch, capsys):
    def muf_kit(*arguments):
        monkeypatch.setattr("sys.argv", ["muf", "kit", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    assert [line.split()[0] for line in muf_kit()[1].splitlines()] == ["coax-1.85mm", "wr10"]
    assert muf_kit("coax-1.85mm", "--copy", tmp_path / "mine.toml")[0] == 0
    shown = muf_kit(tmp_path / "mine.toml")[1]
    assert "13.004(3) mm  [1]" in shown
    assert "[1] L. Stant" in shown
    assert muf_kit("wr10", "--copy", tmp_path / "mine.toml")[0] == muf_kit("wr11")[0] == 2


def test_a_saved_calibration_with_fixtures_has_the_same_connections(run, tmp_path):
    tables = "[bench]\nconnector = { reflection = 1e-3 }\n" + DUT
    before = run("solt", 'fixtures.port1 = "pad"', tables, out=tmp_path / "out")["device"]
    after = run("saved", 'file = "out/calibration.nc"', tables)["device"]
    assert (after.s - before.s).u().max() < 1e-10


def test_a_list_defines_a_standard_for_each_port(run, monkeypatch):
    for gamma, expected in (
        ('{ value = 0, u = 0.01, id = "one" }', 0),
        ('["0 ± 0.01", "0 ± 0.01"]', 0.01 * np.sqrt(2)),
    ):
        keys = STANDARDS.replace('"match.s2p"', f'{{ measured = "match.s2p", gamma = {gamma} }}')
        monkeypatch.setitem(METHODS, "solt", keys + 'thru = "thru.s2p"\n')
        corrected = run("solt", tables='[dut.match]\nmeasured = "match.s2p"')["match"]
        np.testing.assert_allclose((corrected["S11"] - corrected["S22"]).u(), expected, atol=1e-8)


def test_the_isolation_step_of_rtl_has_the_noise_floor(tmp_path):
    def write(name, t, loads):
        gamma, ones = np.array(loads)[:, None], np.ones((len(loads), 1))
        a, b = np.stack([ones, gamma * t], -1), np.stack([gamma * t * t if t else -ones, t * ones], -1)
        waves = muf.Waves.from_arrays(1e9, a, b, labels={"load": range(len(loads))})
        (tmp_path / f"{name}.csv").write_text(wave_table_text(waves))

    for name, t, loads in (("thru", 1, [0, 1, -1]), ("line", 1j, [0, 1, -1]), ("short", 0, [0])):
        write(name, t, loads)
    keys = 'thru = "thru.csv"\nline = "line.csv"\nisolation = "short.csv"\n'
    keys += 'reflect = { measured = "short.csv", gamma = -1 }'
    (tmp_path / "study.toml").write_text(f'bench.receivers.noise_floor = 1e-4\n[calibration]\nmethod = "rtl"\n{keys}')
    np.testing.assert_allclose(muf.run_study(tmp_path / "study.toml", samples=0)["calibration"].leakage.u(), 1e-4)
