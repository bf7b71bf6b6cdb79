import mpmath
import numpy as np
import pytest

import rmlib
from rmlib.models import juvenile_adult_predator

# With u = J^2, a fold of mu_P = J/(1 + J^2) + J/20 solves (1 + u)^2 = 20 (u - 1).
with mpmath.workdps(50):
    FOLD_STATES = [mpmath.sqrt(9 + sign * mpmath.sqrt(60)) for sign in (1, -1)]
    B1, B2 = (float(J / (1 + J**2) + J / 20) for J in FOLD_STATES)


@mpmath.workdps(50)
def exact_states(mu_P):
    """The paper's eqs. 4 to 6, at the very doubles that the model holds."""
    cubic = [mpmath.mpf(0.05), -mu_P, 1 + mpmath.mpf(0.05), -mu_P]
    roots = mpmath.polyroots(cubic, maxsteps=500, extraprec=300)
    real = sorted(root.real for root in roots if abs(root.imag) < 1e-30)
    return [[J, mu_P, J / (1 + J**2) / mu_P - 0.1] for J in real]


@mpmath.workdps(50)
def exact_covariance(J, A, P):
    """The paper's eq. 22, for D = I."""
    slope = (1 - J**2) / (1 + J**2) ** 2
    jacobian = np.array([[-slope - 0.05, 1, 0], [slope, -P - 0.1, -A], [0, P, 0]])
    operator = np.kron(np.eye(3), jacobian) + np.kron(jacobian, np.eye(3))
    solution = mpmath.lu_solve(operator.tolist(), (-np.eye(3)).ravel().tolist())
    return np.array(solution.tolist(), dtype=float).reshape(3, 3)


def test_drift_is_the_papers():
    model = juvenile_adult_predator(b=1.5, c=0.5, mu_J=0.1, mu_A=0.2, mu_P=0.3)
    expected = [4.5 - 0.4 - 0.2, 0.4 - 15 - 0.6, 7.5 - 1.5]
    np.testing.assert_allclose(model.drift({"J": 2, "A": 3, "P": 5}), expected)


@pytest.mark.parametrize("noise", ["additive", "mortality"])
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("noise_on", ["", "J", "A", "P", ["P", "J"], "JAP"])
def test_noise_placements(noise, correlated, noise_on):
    model = juvenile_adult_predator(
        sigma=0.1, noise=noise, noise_on=noise_on, correlated=correlated
    )
    state = np.array([2.0, 3.0, 5.0])
    loads = 0.1 * np.isin(model.species, list(noise_on)) * (state if noise == "mortality" else 1)
    expected = np.outer(loads, loads) if correlated else np.diag(loads**2)
    np.testing.assert_allclose(model.diffusion(state), expected)


def test_without_outside_noise_it_is_a_jump_process():
    model = juvenile_adult_predator(noise_on="", size=2000)
    lna = rmlib.linear_noise(model)
    paths = rmlib.ssa(model, lna.state, range(400), n_paths=32, seed=1)
    found = rmlib.estimate.covariance(paths, burn_in=80)
    assert (abs(found.value - lna.covariance) < 4 * found.stderr).all()


@pytest.mark.parametrize(
    "options",
    [
        {"noise": "pink"},
        {"noise_on": "all"},
        {"noise_on": "JJ"},
        {"noise_on": None},
        {"correlated": "no"},
        {"sigma": -1},
        {"mu_P": np.nan},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        juvenile_adult_predator(**options)


@pytest.mark.parametrize("span", [(0.3, 0.8), (0, 1)])
def test_all_branches_and_special_points(span):
    diagram = rmlib.branches(juvenile_adult_predator(), "mu_P", span)
    assert [branch.present for branch in diagram.branches] == [(), ("J", "A"), ("J", "A", "P")]
    assert [point.kind for point in diagram.points] == ["fold", "fold", "transcritical"]
    # Without predators 1 + J^2 = 180 and A = J/18, and they invade if mu_P < A.
    expected = [B1, B2, np.sqrt(179) / 18]
    np.testing.assert_allclose([p.value for p in diagram.points], expected, rtol=0, atol=1e-12)
    lower, upper = sorted(map(float, FOLD_STATES))
    assert [p.state[0] for p in diagram.points[:2]] == pytest.approx([upper, lower], abs=1e-10)

    branch = diagram.branches[-1]
    J = branch.states[:, 0]
    np.testing.assert_allclose(J / (1 + J**2) + J / 20, branch.values, atol=1e-10)
    regular = ~np.isin(branch.values, [p.value for p in diagram.points]) & (branch.values > 0.01)
    assert (branch.stable == ((lower > J) | (upper < J)))[regular].all()


@pytest.mark.parametrize("j", [1, 2, 6, 12, 18, 22, 23])
def test_equilibria_and_covariance_on_the_papers_approach_to_the_fold(j):
    distance = 4.0**-j
    model = juvenile_adult_predator(mu_P=B2 * (1 - distance), sigma=1)
    exact = exact_states(model.parameters["mu_P"])
    found = rmlib.equilibria(model, interior=True)
    assert [point.stable for point in found] == [True, False, True][: len(exact)]
    # One rounding error in the drift acts like one in the distance from the fold.
    blur = np.finfo(float).eps / distance
    states = [point.state for point in found]
    np.testing.assert_allclose(states, np.array(exact, float), 1e-12 + 2 * blur * distance**0.5)
    lna = rmlib.linear_noise(model, at=found[0])
    expected = exact_covariance(*exact[0])
    np.testing.assert_allclose(lna.covariance.diagonal(), expected.diagonal(), 1e-10 + blur)


@pytest.mark.parametrize("j", [24, 25])
def test_the_papers_last_two_steps_are_refused_as_the_fold_itself(j):
    model = juvenile_adult_predator(mu_P=B2 * (1 - 4.0**-j))
    assert B2 - model.parameters["mu_P"] < 20 * np.spacing(B2)
    state = np.array(exact_states(model.parameters["mu_P"])[0], dtype=float)
    np.testing.assert_allclose(rmlib.equilibria(model, interior=True)[0].state, state, rtol=3e-7)
    with pytest.raises(ValueError, match="fold"):
        rmlib.linear_noise(model, at=state)


def test_the_dominant_eigenvector_leaves_out_the_adults_at_the_fold():
    model = juvenile_adult_predator(mu_P=B2 * (1 - 4.0**-18))
    lna = rmlib.linear_noise(model, at=rmlib.equilibria(model, interior=True)[0])
    expected = np.array([1, 0, -0.05 / B2])
    np.testing.assert_allclose(
        lna.dominant_eigenvector, expected / np.hypot(1, 0.05 / B2), atol=1e-5
    )
