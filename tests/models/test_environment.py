import numpy as np
import pytest
from numpy.testing import assert_allclose

import rmlib
from rmlib.models import generalised_lotka_volterra as glv


@pytest.mark.parametrize(
    ("attack", "values", "f"),
    [
        ("power", {"a": 2, "f_h": 0.3, "f_p": -0.4}, 2 * 3**0.3 * 5**-0.4),
        ("type2", {"c_1": 2, "T_h": 0.5}, 2 / 4),
        ("type3", {"c_max": 2, "T_h": 0.5, "q": 2}, 18 / 28),
        ("interference", {"c_1": 2, "T_h": 0.5, "w": 3}, 2 / 19),
        ("b + N/P", {"b": 1}, 1.6),
        ("b", {"b": 4}, 4),
    ],
)
def test_drift(attack, values, f):
    model = glv(attack, r_star=2, gamma=0.7, gamma_r=3, **values)
    assert_allclose(model.drift([3, 5, -1]), [-3 - 15 * f, 15 * f - 3.5, 9])


def test_a_power_law_is_finite_on_the_axes():
    assert_allclose(glv(f_h=-0.2, f_p=-0.5).rates([0, 0, 1]), 0)


@pytest.mark.parametrize(("closure", "coupling"), [("bernoulli", -1), ("split", 0)])
def test_demographic_noise_adds_to_the_environment(closure, coupling):
    state = [1, 2, 2]
    assert_allclose(glv(sigma=0.5).diffusion(state), np.diag([0, 0, 0.25]))
    both = glv(sigma=0.5, size=20, closure=closure).diffusion(state)
    assert_allclose(both, [[0.2, 0.1 * coupling, 0], [0.1 * coupling, 0.2, 0], [0, 0, 0.25]])


@pytest.mark.parametrize("attack", ["power", "type3", "interference"])
def test_the_correlation_depends_on_the_sensitivities_alone(attack):
    model = glv(attack, r_star=2, gamma=1, gamma_r=3)
    kills = rmlib.log_sensitivities(model, model.channels[1].rate)
    f_h, f_p = kills["N"] - 1, kills["P"] - 1
    memory = 3 + 2 * f_h - f_p
    expected = -f_p * np.sqrt(memory / (f_p**2 * memory + 6 * (1 + f_h + f_p)))
    assert_allclose(rmlib.linear_noise(model).correlation[0, 1], expected, atol=1e-10)


def test_simulation_agrees_with_linear_noise_when_both_noises_are_weak():
    model = glv(f_p=-0.3, sigma=0.05, size=5000)
    lna = rmlib.linear_noise(model)
    paths = rmlib.cle(model, lna.state, np.arange(400), n_paths=64, seed=1)
    found = rmlib.estimate.covariance(paths, burn_in=20)
    assert (np.abs(found.value - lna.covariance) < 4 * found.stderr).all()


@pytest.mark.parametrize(
    ("attack", "values", "words"),
    [
        ("typeII", {}, "Unknown attack rate"),
        ("type2", {"f_h": 1}, "no parameter 'f_h'"),
        ("b*N", {"b": 1, "sigm": 1}, "did you mean 'sigma'"),
        ("b*N", {}, "unknown symbol 'b'"),
        ("power", {"gamma_r": 0}, "must be positive"),
        ("type2", {"T_h": -1}, "zero or more"),
    ],
)
def test_bad_input(attack, values, words):
    with pytest.raises(ValueError, match=words):
        glv(attack, **values)
