"""What version 0.1.0 wrote must open in every later one. Never write these files again."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import rmlib

STORED = Path(__file__).parent / "stored"


def test_a_pickled_model_still_opens():
    model = pickle.loads((STORED / "model-0.1.0.pickle").read_bytes())
    birth = rmlib.Channel("birth", {"N": 1}, "N*exp(r)")
    assert model == rmlib.Model(
        ["N", "P", "r"],
        {"e": 0.5, "a": 2.0, "s": 0.1},
        [birth, *rmlib.closures.predation("N", "P", "a*N*P", efficiency="e")],
        size=100,
        drift_terms={"r": "-r"},
        wiener_sources=[rmlib.WienerSource("weather", {"r": "s"})],
        name="stored",
    )
    assert model.replace(a=4).drift([1, 1, 0]) == pytest.approx([-3, 2, 0])
    assert model.diffusion([1, 1, 0]).diagonal() == pytest.approx([0.03, 0.01, 0.01])


def test_a_saved_result_still_opens_and_replays():
    saved = xr.load_dataset(STORED / "ssa-0.1.0.nc")
    curve = rmlib.estimate.survival(saved.sel(k=2))
    alive = ((saved.N > 0) & (saved.P > 0)).sel(k=2).mean("path")
    assert 0 < alive[-1] < 1 and np.array_equal(curve.value, alive)

    model = rmlib.models.rosenzweig_macarthur(
        **json.loads(saved.attrs["parameters"]), size=saved.attrs["size"]
    )
    start = saved.isel(k=0, path=0, time=0)
    again = rmlib.ssa(model, start, saved.time, 8, saved.attrs["seed"], sweep={"k": saved.k})
    xr.testing.assert_allclose(again, saved, rtol=1e-12, atol=0)
