import numpy as np
import pytest
import xarray as xr
from scipy import stats

import rmlib
from rmlib.estimate import mean_extinction_time, survival

DEATH = rmlib.Model(["N"], {}, [rmlib.Channel("death", {"N": -1}, "N")])


def run(lifetimes, end):
    observed = np.where(np.array(lifetimes) <= end, lifetimes, np.nan)
    return xr.Dataset({"extinction_time": ("path", observed)}, {"time": [0, end]})


def test_the_curve_is_kaplan_meier_in_an_exact_band():
    lifetimes, times = np.array([0, 1, 1, 2.5, 4, 7, 9]), [0, 1, 3, 5]
    curve = survival(run(lifetimes, 5), times, confidence=0.9)
    data = stats.CensoredData.right_censored(np.minimum(lifetimes, 5), lifetimes > 5)
    assert curve.value == pytest.approx(stats.ecdf(data).sf.evaluate(times))
    assert (curve.lower[2], curve.upper[2]) == pytest.approx(
        stats.binomtest(3, 7).proportion_ci(0.9)
    )


def test_the_band_keeps_a_width_where_all_or_none_survive():
    curve = survival(run([1, 2, 3], 5))
    assert curve.lower == pytest.approx([0.025 ** (1 / 3), 0])
    assert curve.upper == pytest.approx([1, 1 - 0.025 ** (1 / 3)])


def test_the_simultaneous_band_covers_whole_curves():
    rng, times, covered = np.random.default_rng(1), np.linspace(0, 5, 400), 0
    for _ in range(400):
        curve = survival(
            run(rng.exponential(size=100), 5), times, confidence=0.8, simultaneous=True
        )
        covered += np.all((curve.lower <= np.exp(-times)) & (np.exp(-times) <= curve.upper))
    # Four standard errors below the level; above it, the band and the grid are conservative.
    assert 0.72 < covered / 400 < 0.95


def test_extrapolation_has_honest_standard_errors():
    rng = np.random.default_rng(2)
    runs = [run(3 + rng.exponential(10, size=1000), 8) for _ in range(200)]
    found = [mean_extinction_time(each, censored="extrapolate") for each in runs]
    scores = np.array([(each.value - 13) / each.stderr for each in found])
    assert abs(scores.mean()) < 4 / 200**0.5
    assert abs(scores.std() - 1) < 4 / 400**0.5


def test_means_of_simulated_paths():
    whole = rmlib.ssa(DEATH, [1], [2, 100], n_paths=5000, seed=3)
    cut = whole.isel(time=[0])
    for found, expected in [
        (mean_extinction_time(whole), 1),
        (mean_extinction_time(cut, censored="restrict"), 1 - np.exp(-2)),
        (mean_extinction_time(cut, censored="extrapolate", tail_from=0), 1),
    ]:
        assert abs(found.value - expected) < 4 * found.stderr < 0.08


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mean_extinction_time(run([1, 9], 5)), "1 of 2 paths outlive"),
        (lambda: mean_extinction_time(run([1, 9], 5), censored="extrapolate"), "Only 0"),
        (lambda: mean_extinction_time(run([1, 9], 5), censored="drop"), "censored must"),
        (lambda: mean_extinction_time(run([1, 2], 5), tail_from=1), "tail_from"),
        (lambda: survival(run([1, 9], 5), [6]), "within the run"),
        (lambda: survival(run([1, 9], 5), confidence=95), "confidence"),
        (lambda: survival(run([1], 5)), "two paths"),
        (lambda: survival(rmlib.cle(DEATH, [1], [1], n_paths=2, boundary="clip")), "Clipped"),
        (lambda: survival(rmlib.ssa(DEATH, [1], [1], 2, sweep={"size": [1, 2]})), "sweep"),
    ],
)
def test_refusals_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
