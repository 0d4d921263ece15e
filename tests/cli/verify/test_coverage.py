"""A short form of benchmarks/coverage.py."""

from dataclasses import replace

import numpy as np
import pytest

import muf
from muf.bench.experiments import Errors
from muf.cli.verify.coverage import STAGES, Trials, tally


class Uncorrelated(Trials):
    """Each corrected wave keeps its uncertainty, but shares it with no other."""

    def _corrected(self, name, *others):
        waves, alone = super()._corrected(name, *others), {}
        for key in "ab":
            wave = getattr(waves, key)
            real, imaginary = (
                muf.normal(f"{name} {key} {place}", part.nominal, part.u())
                for place, part in enumerate((wave.real, wave.imag))
            )
            alone[key] = real + 1j * imaginary
        return replace(waves, **alone)


def outside(kind, stages, batches, repeats=1):
    """The results whose rate is over three standard errors from 95%, or whose errors are from their stated size."""
    with muf.settings(samples=0, scheduler="sync"):
        outcomes = [
            outcome for seed in range(batches) for outcome in kind(seed, 20, Errors(), repeats).outcomes(stages)
        ]
    faults = {}
    for name, covered in tally(outcomes).items():
        assert len(covered) == 20 * batches
        if abs(covered.mean() - 0.95) > 3 * np.sqrt(0.95 * 0.05 / len(covered)):
            faults[name] = covered.mean()
        # A short count cannot show that an interval is too wide; the errors in units of u can, where u is known well.
        errors = [(outcome.estimate - outcome.truth).real for outcome in outcomes if outcome.name == name]
        size = np.sqrt(np.mean([(error.nominal / error.u()).values ** 2 for error in errors]))
        if repeats == 1 and abs(size - 1) > 3 / np.sqrt(2 * len(covered)):
            faults[name] = size
    return faults


def test_intervals_hold_the_truth():
    assert outside(Trials, ["s_parameters", "waves", "x_parameters"], 3) == {}


def test_without_correlation_they_do_not():
    assert set(outside(Uncorrelated, ["waves", "x_parameters"], 1)) == {"XS21_21", "XS21_12"}


@pytest.mark.slow
@pytest.mark.parametrize("repeats", [1, 3])
def test_intervals_hold_the_truth_to_the_end_of_the_chain(repeats):
    assert outside(Trials, STAGES, 4, repeats) == {}


@pytest.mark.slow
def test_without_correlation_predictions_do_not():
    assert set(outside(Uncorrelated, ["cardiff"], 6)) == {"Cardiff B21"}
