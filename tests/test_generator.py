"""The diffusion's generator and the two factors of its diffusion matrix."""

import numpy as np
import pytest
import sympy

import rmlib
from rmlib import Channel, Model, WienerSource
from rmlib.closures import CLOSURES


def test_generator_matches_a_derivation_on_paper():
    symbolic = rmlib.models.rosenzweig_macarthur().symbolic
    N, P, m, c, k, e = symbolic.symbols("N P m c k e")
    f = m * N * P / (1 + N)
    expected = P * (N - N**2 / k - f) + N * (e * f - c * P) - e * f / symbolic.size
    assert sympy.simplify(symbolic.generator("N*P") - expected) == 0
    assert symbolic.generator(sympy.Symbol("N") * sympy.Symbol("P")) == symbolic.generator("N*P")
    assert symbolic.generator("k") == 0


@pytest.mark.parametrize("closure", CLOSURES)
def test_generator_is_the_jump_generator_to_second_order(closure):
    model = rmlib.models.rosenzweig_macarthur(e=0.6, closure=closure)
    text, state, gaps = "log(N) + N*P^3", np.array([0.4, 0.7]), []
    for size in (4000, 8000):
        sized = model.replace(size=size)
        value = sized.numeric(text)
        steps = value(state + sized.stoichiometry.T / size) - value(state)
        diffusive = sized.numeric(sized.symbolic.generator(text))(state)
        gaps.append(size * sized.rates(state) @ steps - diffusive)
    assert gaps[0] / gaps[1] == pytest.approx(4, rel=0.05)


def test_generator_includes_drift_terms_and_wiener_sources():
    noise = [WienerSource("weather", {"x": "s*x"})]
    model = Model(
        ["x"], {"r": 1, "s": 1}, size=None, drift_terms={"x": "r*x"}, wiener_sources=noise
    )
    r, s = model.symbolic.symbols("r s")
    assert sympy.simplify(model.symbolic.generator("log(x)")) == r - s**2 / 2


@pytest.mark.parametrize("closure", CLOSURES)
def test_both_factors_give_the_diffusion_matrix(closure):
    model = rmlib.models.rosenzweig_macarthur(e=0.6, closure=closure)
    symbolic, state = model.symbolic, [0.4, 0.7]
    assert symbolic.noise_matrix.shape == (2, len(model.channels))
    for factor in (symbolic.noise_matrix, symbolic.cholesky):
        assert (factor * factor.T - symbolic.diffusion).applyfunc(sympy.simplify).is_zero_matrix
    expected = np.linalg.cholesky(model.diffusion(state))
    assert model.numeric(symbolic.cholesky)(state) == pytest.approx(expected)


def test_a_singular_diffusion_matrix_has_no_cholesky_factor():
    model = Model(["T", "N"], {}, [Channel("death", {"N": -1}, "T*N")])
    with pytest.raises(ValueError, match="noise_matrix"):
        model.symbolic.cholesky  # noqa: B018
