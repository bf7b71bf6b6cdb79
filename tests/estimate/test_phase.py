import numpy as np
import pytest
import xarray as xr

import rmlib
from rmlib import estimate

CENTRE, ASPECT, RADIUS, DIFFUSION = [3.0, 2.0], 0.25, 1.5, 0.02


def rotor(n_paths=200, duration=200, step=0.5, jitter=0.0, seed=1):
    """An ellipse run at unit speed by a Brownian phase, which is seen with an error `jitter`."""
    random, times = np.random.default_rng(seed), np.arange(0, duration, step)
    kicks = random.normal(0, (DIFFUSION * step) ** 0.5, (n_paths, len(times)))
    phase = times + kicks.cumsum(axis=1) - kicks[:, :1] + random.normal(0, jitter, kicks.shape)
    radius = RADIUS + random.normal(0, 0.1, kicks.shape)
    x, y = CENTRE[0] + radius * np.cos(phase), CENTRE[1] + ASPECT * radius * np.sin(phase)
    dims = ("path", "time")
    return xr.Dataset({"x": (dims, x), "y": (dims, y)}, {"time": times}), phase, radius


def test_polar_inverts_the_ellipse():
    paths, phase, radius = rotor(n_paths=3)
    found = estimate.polar(paths, CENTRE, aspect=ASPECT)
    assert found.phase.values == pytest.approx(phase)
    assert found.radius.values == pytest.approx(radius)
    one = estimate.polar(paths.isel(path=1), {"y": 2, "x": 3}, aspect=ASPECT)
    assert one.phase.values[0] == pytest.approx(phase[1])
    turned = estimate.polar(paths, CENTRE, species=["y", "x"], aspect=1 / ASPECT)
    assert turned.phase.values == pytest.approx(np.pi / 2 - phase)


def test_radius_and_phase_variance_are_the_sample_moments():
    paths, phase, radius = rotor()
    found = estimate.radius(paths, CENTRE, aspect=ASPECT, burn_in=100)
    assert found.value == pytest.approx(radius[:, 200:].mean())
    assert found.stderr == pytest.approx(0.1 / 200, rel=0.2)
    spread = estimate.phase_variance(paths, CENTRE, aspect=ASPECT)
    assert spread.value == pytest.approx(phase.var(axis=0, ddof=1))
    assert spread.stderr[-1] == pytest.approx(spread.value[-1] * (2 / 200) ** 0.5, rel=0.4)


@pytest.mark.parametrize(("n_paths", "duration"), [(16, 100), (1, 1600)])
def test_phase_diffusion_ignores_jitter_and_has_an_honest_error(n_paths, duration):
    runs = [rotor(n_paths, duration, jitter=0.3, seed=seed)[0] for seed in range(150)]
    found = [estimate.phase_diffusion(run, CENTRE, aspect=ASPECT, lag=10) for run in runs]
    values, errors = np.array([(each.value, each.stderr) for each in found]).T
    assert abs(values.mean() - DIFFUSION) < 4 * values.std() / 150**0.5
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=4 / 300**0.5)


@pytest.mark.parametrize("species", [["N", "P"], ["P", "N"]])
def test_on_a_lopsided_cycle_the_phase_is_steady_and_the_radius_is_one(species):
    cycle = rmlib.limit_cycle(rmlib.models.rosenzweig_macarthur(k=5.5))
    paths = rmlib.ode(cycle.model, cycle.orbit[0], np.linspace(0, 3 * cycle.period, 14))
    found = estimate.polar(paths, cycle, species=species)
    assert found.phase.values[0] == pytest.approx(cycle.frequency * paths.time.values, abs=1e-3)
    assert found.radius.values == pytest.approx(1, abs=1e-3)
    with pytest.raises(ValueError, match="four times a period"):
        estimate.polar(paths.isel(time=slice(None, None, 2)), cycle)


def test_a_path_far_inside_the_cycle_loses_no_turns():
    model = rmlib.models.rosenzweig_macarthur_handling(sigma=3.2)
    centre = rmlib.equilibria(model)[-1]
    paths = rmlib.ode(model, centre.state + 1e-4, range(100))
    phase = estimate.polar(paths, rmlib.limit_cycle(model)).phase.values[0]
    assert phase[-1] - phase[0] == pytest.approx(99 * abs(centre.eigenvalues[0].imag), abs=1)


def test_a_start_just_before_the_peak_is_not_a_turn_ahead():
    cycle = rmlib.limit_cycle(rmlib.models.rosenzweig_macarthur_handling())
    paths = rmlib.ode(cycle.model, cycle.orbit[-5], range(3))
    behind = cycle.frequency * (cycle.times[-5] - cycle.period)
    assert estimate.polar(paths, cycle).phase.values[0, 0] == pytest.approx(behind)


def test_exact_simulation_diffuses_as_the_phase_reduction_says():
    cycle = rmlib.limit_cycle(rmlib.models.rosenzweig_macarthur_handling(sigma=4.0, size=5000))
    paths = rmlib.ssa(cycle.model, cycle.orbit[0], range(400), n_paths=128, seed=2)
    found = estimate.phase_diffusion(paths, cycle, lag=30)
    assert abs(found.value - cycle.phase_diffusion) < 4 * found.stderr < 0.3 * found.value


def test_extinct_paths_are_refused_or_dropped():
    model = rmlib.models.rosenzweig_macarthur_handling(size=100)
    centre = rmlib.equilibria(model)[-1]
    paths = rmlib.ssa(model, centre, np.arange(0, 60, 0.25), n_paths=64, seed=1)
    alive = np.flatnonzero(paths.extinction_time.isnull())
    with pytest.raises(ValueError, match=f"{64 - len(alive)} of 64 paths went extinct"):
        estimate.phase_diffusion(paths, centre)
    assert list(estimate.polar(paths, centre, extinct="drop").path) == list(alive)
    dropped = estimate.radius(paths, centre, extinct="drop")
    assert dropped.value == estimate.radius(paths.isel(path=alive), centre).value


def test_a_cycle_that_turns_twice_has_no_angle():
    drift = {"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - 3.5)"}
    cycle = rmlib.limit_cycle(rmlib.Model(list(drift), drift_terms=drift))
    with pytest.raises(ValueError, match="does not turn once"):
        estimate.polar(rmlib.ode(cycle.model, cycle.orbit[0], range(10)), cycle)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"around": [1, 2, 3]}, "around must be"),
        ({"around": {"x": 1}}, "around must be"),
        ({"around": [np.nan, 2]}, "around must be"),
        ({"aspect": 0}, "aspect must be positive"),
        ({"species": "x"}, "two different species"),
        ({"species": ["x", "z"]}, "Choose species"),
        ({"extinct": "keep"}, "'raise' or 'drop'"),
        ({"lag": 150}, "lag must lie"),
        ({"burn_in": 500}, "leaves no sample"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        estimate.phase_diffusion(rotor(8)[0], **{"around": CENTRE, **options})


def test_unfit_samples_are_refused():
    with pytest.raises(ValueError, match="sample more often"):
        estimate.polar(rotor(8, step=2.5)[0], CENTRE, aspect=ASPECT)
    with pytest.raises(ValueError, match="evenly spaced"):
        estimate.phase_diffusion(rotor(8)[0].drop_isel(time=5), CENTRE, aspect=ASPECT)
    with pytest.raises(ValueError, match="three paths"):
        estimate.phase_variance(rotor(2)[0], CENTRE)
