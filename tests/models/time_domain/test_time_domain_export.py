"""The exported equations, read as a simulator would: from their text alone."""

import ast

import numpy as np
import pytest
from support.figures import measured
from support.scattered import inside, scattered

import muf

_POINTS = 64


def evaluate(text, freq_hz, a, volts):
    """Each name's waveform (state, time). A delay turns the phase of each harmonic, as in harmonic balance."""
    turns = np.exp(2j * np.pi * np.outer(np.arange(1, a.shape[1] + 1), np.arange(_POINTS)) / _POINTS)
    known = {f"a{port + 1}": 2**0.5 * (a[..., port] @ turns).real + volts[:, port, None] for port in range(a.shape[2])}

    def delay(signal, seconds):
        return np.fft.irfft(np.fft.rfft(signal) * np.exp(-2j * np.pi * freq_hz * seconds * np.arange(_POINTS // 2 + 1)))

    def value(node):
        match node:
            case ast.Constant(number):
                return number
            case ast.Name(name):
                return known[name]
            case ast.UnaryOp(ast.USub(), operand):
                return -value(operand)
            case ast.BinOp(left, operator, right):
                return {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply}[type(operator)](
                    value(left), value(right)
                )
        return {"tanh": np.tanh, "delay": delay}[node.func.id](*map(value, node.args))

    for line in ast.parse(text).body:
        known[line.targets[0].id] = value(line.value)
    return known


def export_error(model, text, states):
    """The largest difference from the model, over the largest wave or current."""
    predicted, a = muf.predict(model, states), states.a.nominal.values
    signals = evaluate(text, states.freq_hz[0], a, predicted.v_dc.nominal.values)
    b = np.stack([np.fft.rfft(signals[f"b{port}"])[:, 1 : a.shape[1] + 1] for port in (1, 2)], -1) * 2**0.5 / _POINTS
    currents = np.stack([signals[f"i{port}"].mean(axis=1) for port in (1, 2)], -1)
    pairs = (b, predicted.b.nominal.values), (currents, predicted.i_dc.nominal.values)
    return max(abs(theirs - ours).max() / abs(ours).max() for theirs, ours in pairs)


@pytest.mark.filterwarnings("ignore::muf.MufWarning")
@pytest.mark.parametrize("options", [{"units": 5}, {"units": [4, 3]}, {"order": 3}], ids=str)
@pytest.mark.parametrize("freq_hz", [[1e9], [790e6, 805e6, 1610e6]], ids=["TD-PHD", "TD-MTD"])
def test_the_equations_reproduce_the_model(freq_hz, options, tmp_path):
    fit = muf.fit_td_phd if len(freq_hz) == 1 else muf.fit_td_mtd
    with muf.settings(samples=0):
        model = fit(scattered(70 * len(freq_hz), freq_hz=freq_hz, volts=[1.8, 2.2]), iterations=10, **options)
    muf.write_equations(model, tmp_path / "model.txt")
    text = (tmp_path / "model.txt").read_text("utf-8")
    errors = [export_error(model.at(v2_dc=1.9), text, inside(freq_hz=fundamental)) for fundamental in freq_hz]
    measured(f"exported equations, {len(freq_hz)} fundamentals, {options}", max(errors), 1e-9)


def test_only_a_time_domain_model_has_equations(tmp_path):
    with pytest.raises(muf.InputError, match="expected a TD-PHD or TD-MTD model"):
        muf.write_equations(scattered(10), tmp_path / "model.txt")
    assert not list(tmp_path.iterdir())
