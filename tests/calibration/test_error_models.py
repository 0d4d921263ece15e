"""What surrounds an error model asks the model what it can do."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr
from support.synthetic import random_complex

import muf
from muf.calibration import error_models
from muf.calibration.correction import calibration_from
from muf.rf.reference import Reference
from muf.rf.sparameters import PORTS

GRID = np.array([1e9, 2e9])


@dataclass(frozen=True, eq=False, kw_only=True)
class ThreeBoxes(error_models.ErrorModel):
    """M = E00 + E01 S inv(I - E11 S) E10, with diagonal matrices."""

    @classmethod
    def describes(cls, calibration):
        return len(calibration.ports) == 3

    def correct_network(self, raw):
        def correct(raw, matrices):
            aa, ab, ba, bb = (matrices[..., row, column, None] for row in (0, 1) for column in (0, 1))
            return (ba * np.eye(3) + bb * raw) @ np.linalg.inv(aa * np.eye(3) + ab * raw)

        matrices = self.wave_matrices(raw.freq_hz)
        return muf.propagate(correct, mixes=[*PORTS, *matrices.dims[1:]], returns=PORTS)(raw.s, matrices)


def test_a_model_of_three_ports_takes_one_class(monkeypatch):
    monkeypatch.setattr(error_models, "ERROR_MODELS", (*error_models.ERROR_MODELS, ThreeBoxes))
    e00, e11, e10, e01 = 0.1 * random_complex(0, 4, 3) + np.array([0, 0, 1, 1])[:, None]
    terms = np.r_[np.column_stack([e00, e11, e10 * e01]).ravel(), e10[0] * e01[1:]]
    terms = muf.Quantity(xr.DataArray([terms, terms], {"freq_hz": GRID}, ("freq_hz", "term")))
    calibration = calibration_from("three", ThreeBoxes(terms=terms, ports=(1, 2, 3)), "", Reference().at(50))

    def read(s):
        inner = s @ np.linalg.inv(np.eye(3) - np.diag(e11) @ s)
        return muf.SParameters.from_arrays(GRID, np.diag(e00) + np.diag(e01) @ inner @ np.diag(e10))

    device = 0.3 * random_complex(1, 2, 3, 3)
    np.testing.assert_allclose(calibration.correct(read(device)).s.nominal, device, atol=1e-13)
    loads_of_75_ohm = read(np.broadcast_to(0.2 * np.eye(3), (2, 3, 3)))
    np.testing.assert_allclose(calibration.renormalise(75).correct(loads_of_75_ohm).s.nominal, 0, atol=1e-13)


def test_a_bench_is_one_way_if_its_first_tier_is():
    ideal = muf.error_network(muf.SParameters.from_arrays(GRID, [np.roll(np.eye(4), 2, axis=0)] * 2))
    one_way, thru = replace(ideal, method="rtl"), muf.SParameters.from_arrays(GRID, [1 - np.eye(2)] * 2)
    repeats = muf.from_repeats("thru", [thru.s.nominal * gain for gain in (1, 1.01)], origin="repeatability")
    bench = muf.Bench(muf.Joint(measured=muf.SParameters(repeats)))
    for calibration in (one_way, one_way.then(ideal)):
        with pytest.raises(muf.InputError, match="a one-way bench gives waves"):
            calibration.correct(thru)
        with pytest.raises(muf.InputError, match="cannot be corrected by a rtl"):
            bench.apply(thru, calibration)
    np.testing.assert_allclose(ideal.then(one_way).correct(thru).s.nominal, thru.s.nominal)
