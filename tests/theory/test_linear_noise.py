import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from rmlib import Channel, Model, WienerSource, equilibria, linear_noise
from rmlib.models import rosenzweig_macarthur

K_HOPF = 19 / 11
MODEL = rosenzweig_macarthur(k=0.7 * K_HOPF, size=1000)
CHAIN = Model(
    ["A", "B", "C"],
    {},
    [
        Channel("in", {"A": 1}, "6"),
        Channel("first", {"A": -1, "B": 1}, "A"),
        Channel("second", {"B": -1, "C": 1}, "2*B"),
        Channel("out", {"C": -1}, "3*C"),
    ],
    size=100,
)


@pytest.fixture(scope="module")
def lna():
    return linear_noise(MODEL)


def test_covariance_matches_copasi(lna):
    copasi = [[4.917355, -0.495868], [-0.495868, 5.809824]]
    assert_allclose(1000 * lna.covariance, copasi, rtol=0, atol=1e-6)


@pytest.mark.parametrize("fraction", [0.5, 0.99, 1 - 1e-7])
def test_closures_differ_only_in_the_predators_variance(fraction):
    coupled, split = (
        linear_noise(rosenzweig_macarthur(k=fraction * 2.6, m=1.5, e=0.6, closure=closure))
        for closure in ("bernoulli", "split")
    )
    expected = np.diag([0, -0.6 * coupled.state[1] / 1000])
    # Rounding in the trace, which vanishes at the Hopf point, is what limits W.
    rounding = 100 * np.finfo(float).eps / (1 - fraction) * coupled.covariance.max()
    assert_allclose(coupled.covariance - split.covariance, expected, rtol=0, atol=rounding)


def test_a_linear_chain_is_poisson():
    found = linear_noise(CHAIN)
    assert_allclose(found.covariance, np.diag([6, 3, 2]) / 100, atol=1e-15)
    assert_allclose(found.coefficient_of_variation, np.array([600, 300, 200]) ** -0.5)
    assert_allclose(found.correlation, np.eye(3), atol=1e-14)
    assert_allclose(found.dominant_eigenvector, np.array([1, 1, 1]) / np.sqrt(3))
    assert found.peak("A") == (0, pytest.approx(12 / 100))


def test_the_spectrum_is_the_transform_of_the_autocovariance(lna):
    lags = np.linspace(-300, 300, 12001)
    omega = np.array([0, 0.3, -0.45, 2])
    waves = np.exp(-1j * np.outer(omega, lags))[..., None, None]
    transform = integrate.simpson(waves * lna.autocovariance(lags), x=lags, axis=1)
    assert_allclose(lna.psd(omega), transform, atol=1e-8)
    total = integrate.quad_vec(lna.psd, -np.inf, np.inf)[0] / (2 * np.pi)
    assert_allclose(total, lna.covariance, atol=1e-10)


@pytest.mark.parametrize("fraction", [0.7, 0.9999])
def test_the_peak_matches_its_closed_form(fraction):
    found = linear_noise(MODEL.replace(k=fraction * K_HOPF))
    (a, b), (c, _) = found.jacobian
    # S_NN = (alpha + beta u) / ((u - det)^2 + a^2 u), with u = omega^2.
    alpha, beta, det = b**2 * found.diffusion[1, 1], found.diffusion[0, 0], -b * c
    ratio = alpha / beta
    u = np.sqrt((ratio + det) ** 2 - ratio * a**2) - ratio
    assert_allclose(found.peak("N"), [u**0.5, (alpha + beta * u) / ((u - det) ** 2 + a**2 * u)])


def test_prey_leads_by_a_quarter_cycle_near_the_hopf_point():
    found = linear_noise(MODEL.replace(k=0.999 * K_HOPF))
    omega = found.peak("N").frequency
    assert found.phase(omega) == pytest.approx(np.pi / 2, abs=0.01)
    assert found.phase(omega, species=["P", "N"]) == pytest.approx(-np.pi / 2, abs=0.01)
    assert 0.999 < found.coherence(omega) <= 1


@pytest.mark.parametrize("model", [MODEL, CHAIN])
def test_the_ellipse_holds_its_share_of_a_gaussian(model):
    found = linear_noise(model)
    sample = np.random.default_rng(0).multivariate_normal(found.state, found.covariance, 100_000)
    assert found.ellipse(0.8).contains(sample).mean() == pytest.approx(0.8, abs=4 * 0.4 / 316)


def test_ellipse_and_precursor_formulas(lna):
    w, ellipse = lna.covariance, lna.ellipse(0.95)
    quantile = -2 * np.log(0.05)
    assert_allclose(ellipse.semi_axes**2, quantile * np.linalg.eigvalsh(w)[::-1])
    assert ellipse.angle == pytest.approx(np.arctan2(2 * w[0, 1], w[0, 0] - w[1, 1]) / 2)
    edge = ellipse.boundary() - lna.state
    assert_allclose(np.sum(edge @ np.linalg.inv(w) * edge, axis=1), quantile)
    assert lna.precursor(0.95) == pytest.approx(ellipse.semi_axes[0] * 11 / 4)
    assert lna.precursor(0.95, distance=2) == pytest.approx(ellipse.semi_axes[0] / 2)


def test_ornstein_uhlenbeck_round_a_negative_mean():
    source = WienerSource("weather", {"r": 0.3})
    found = linear_noise(Model(["r"], drift_terms={"r": "-2*(r + 1)"}, wiener_sources=[source]))
    assert_allclose([found.state[0], found.covariance[0, 0]], [-1, 0.09 / 4])


def test_a_conserved_pair_is_binomial():
    flips = [Channel("on", {"A": -1, "B": 1}, "A"), Channel("off", {"A": 1, "B": -1}, "3*B")]
    model = Model(["A", "B"], {}, flips)
    for found in (linear_noise(model, totals=[80, 0]), linear_noise(model, at=[60, 20])):
        assert_allclose(found.covariance, 15 * np.array([[1, -1], [-1, 1]]))
        assert_allclose(found.psd([0])[0, 0, 0], 2 * 15 / 4)
        assert_allclose(found.ellipse(0.95).semi_axes, [1.959964 * np.sqrt(30), 0], rtol=1e-6)
    with pytest.raises(ValueError, match="totals="):
        linear_noise(model, at=[80, 0])


def test_several_stable_equilibria_are_listed():
    model = Model(
        ["N"],
        {},
        [Channel("in", {"N": 1}, "6 + 6*N^2"), Channel("out", {"N": -1}, "11*N + N^3")],
    )
    with pytest.raises(ValueError, match=r"\(N=1\); \(N=3\).*at="):
        linear_noise(model)
    assert_allclose(linear_noise(model, at={"N": 2.99}).covariance, [[120 / 4]])
    assert_allclose(linear_noise(model, at=equilibria(model)[0]).state, [1])
    with pytest.raises(ValueError, match="unstable"):
        linear_noise(model, at=[2])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: linear_noise(MODEL.replace(k=K_HOPF)), "at a Hopf bifurcation"),
        (lambda: linear_noise(MODEL.replace(k=2)), "past a Hopf bifurcation"),
        (lambda: linear_noise(MODEL.replace(k=0.3)), "no coexistence"),
        (lambda: linear_noise(MODEL.replace(m=0.3)), "no coexistence"),
        (lambda: linear_noise(MODEL.replace(k=-1)), "'prey competition'"),
        (lambda: linear_noise(MODEL, at=[1, 1]), "not an equilibrium"),
        (lambda: linear_noise(MODEL).ellipse(95), "between 0 and 1"),
        (lambda: linear_noise(MODEL).precursor(0.9, distance=0), "positive"),
        (lambda: linear_noise(MODEL).psd([np.nan]), "finite"),
        (lambda: linear_noise(MODEL).peak("Q"), "from N, P"),
        (lambda: linear_noise(MODEL.replace(size=None)).ellipse(), "No noise"),
        (lambda: linear_noise(CHAIN).ellipse().angle, "species="),
    ],
)
def test_refusals_say_why(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
