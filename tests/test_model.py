import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rmlib
from rmlib import Channel, Model, WienerSource
from rmlib.models import rosenzweig_macarthur


@pytest.fixture
def mixed():
    """Events, a drift term and a Wiener source at once."""
    return Model(
        ["N", "r"],
        {"lambda": 2.0, "gamma": 0.5, "E": 0.3},
        [Channel("birth", {"N": 2}, "lambda*exp(r)*N"), Channel("death", {"N": -1}, "N^2")],
        size=50,
        drift_terms={"r": "-gamma*r"},
        wiener_sources=[WienerSource("weather", {"r": "E", "N": "0.1*N"})],
    )


def test_derived_matrices_match_ones_derived_on_paper(mixed):
    n, r = 1.5, -0.2
    birth = 2 * np.exp(r) * n
    assert_allclose(mixed.drift({"r": r, "N": n}), [2 * birth - n**2, -0.5 * r])
    assert_allclose(mixed.jacobian([n, r]), [[2 * birth / n - 2 * n, 2 * birth], [0, -0.5]])
    outside = np.outer([0.1 * n, 0.3], [0.1 * n, 0.3])
    assert_allclose(mixed.diffusion([n, r]), outside + np.diag([(4 * birth + n**2) / 50, 0]))
    assert_allclose(mixed.replace(size=None).diffusion([n, r]), outside)
    assert mixed.populations == ("N",)


def test_arrays_of_states_give_what_single_states_give(mixed):
    states = np.random.default_rng(0).uniform(0, 2, (3, 4, 2))
    for method in (mixed.rates, mixed.drift, mixed.jacobian, mixed.diffusion, mixed.noise_matrix):
        assert_allclose(method(states)[2, 1], method(states[2, 1]))
    assert_allclose(mixed.drift({"N": states[..., 0], "r": states[..., 1]}), mixed.drift(states))


@pytest.mark.parametrize(
    "rate",
    ["N^h", "N^h/(1 + N^h)", "max(N - 1, 0)", "min(N, 1, h)", "abs(log(N))", "abs(N - 1)",
     "tanh(N)*log10(1 + N)", "1e-30*N + 1e30", "(2*N)^0.4321", "sqrt(N)"],
)  # fmt: skip
def test_jacobian_matches_finite_differences(rate):
    model = Model(["N"], {"h": 2.5}, [Channel("birth", {"N": 1}, rate)])
    states, step = np.array([[0.4], [1.7]]), 1e-6
    slope = (model.drift(states + step) - model.drift(states - step)) / (2 * step)
    assert_allclose(model.jacobian(states)[..., 0], slope, rtol=1e-6, atol=1e-9)


def test_the_derivative_of_a_power_exists_at_zero():
    model = Model(["N"], {"h": 2.5}, [Channel("birth", {"N": 1}, "N^h/(1 + N^h)")])
    assert model.jacobian([0]) == 0


def test_models_are_immutable_values(mixed):
    other = mixed.replace(**{"lambda": 3}, size=7)
    assert (other.parameters["lambda"], other.size) == (3, 7)
    assert (mixed.parameters["lambda"], mixed.size) == (2, 50)
    assert other != mixed
    assert len({mixed, pickle.loads(pickle.dumps(mixed))}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        mixed.size = 3
    with pytest.raises(TypeError):
        mixed.parameters["E"] = 1


def test_a_model_does_not_follow_its_arguments():
    parameters, change = {"b": 1.0}, {"N": 1}
    model = Model(["N"], parameters, [Channel("birth", change, "b")])
    parameters["b"], change["N"] = 5, 5
    assert model.drift([1]) == 1


def test_latex_keeps_names_as_text():
    name = r"50% $x_1$ & \input{a} <b>"
    table = Model(["N_dot", "_x"], {}, [Channel(name, {"N_dot": 1}, "_x")])._repr_latex_()
    assert r"\text{50}\%" in table
    assert r"\backslash \text{input}\{\text{a}\}" in table
    assert "<b" not in table
    assert table[2:-2].count("$") == table.count(r"\$") == 2


BIRTH = [Channel("birth", {"N": 1}, "b*N")]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Model(["N"], {}, BIRTH), "channel 'birth'.*unknown symbol 'b'"),
        (lambda: Model(["N"], {"b": np.nan}, BIRTH), "'b' must be finite"),
        (lambda: Model(["N"], {"b": None}, BIRTH), "'b' must be a single real number"),
        (lambda: Model(["N"], {"b": [1, 2]}, BIRTH), "'b' must be a single real number"),
        (lambda: Model(["N"], {"b": 1}, BIRTH, size=0), "size must be positive"),
        (lambda: Model(["N"], {"b": 1, "N": 1}, BIRTH), "'N' is used twice"),
        (lambda: Model(["N"], {"b": 1}, BIRTH * 2), "'birth' is used twice"),
        (lambda: Model(["N"], {"b": 1}, [BIRTH]), "Unpack"),
        (lambda: Model("N", {"b": 1}, BIRTH), "list of str"),
        (lambda: Model(["time"]), "reserved"),
        (lambda: Model(["my prey"]), "cannot name a species"),
        (lambda: Model(["N"], {}, [Channel("a", {"M": 1}, "N")]), "Unknown species 'M'"),
        (lambda: Model(["N"], {}, [Channel("a", {"N": "N"}, "N")]), "depends on the state"),
        (lambda: Channel("a", {"N": 1}, lambda x: x), "must be text"),
        (lambda: rosenzweig_macarthur().replace(kk=1), "Unknown parameter 'kk'"),
        (lambda: rosenzweig_macarthur(k=0), "'k' must be positive"),
        (lambda: rosenzweig_macarthur().drift([-1, 1]), "N is negative"),
        (lambda: rosenzweig_macarthur().drift([1, np.inf]), "P is not finite"),
        (lambda: rosenzweig_macarthur().drift([1]), "needs 2 values"),
        (lambda: rosenzweig_macarthur().drift({"N": 1}), "missing 'P'"),
        (lambda: rosenzweig_macarthur().drift({"N": 1, "P": 1, "Q": 1}), "names 'Q'"),
        (lambda: rosenzweig_macarthur().replace(k=0).drift([1, 1]), "'prey competition'.*inf"),
        (lambda: rosenzweig_macarthur().replace(c=-1).diffusion([1, 1]), "'predator death'.*-1"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        build()


def test_importing_the_library_loads_no_display_package():
    code = "import sys, rmlib; print({'matplotlib', 'ipywidgets'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_exported_name_exists():
    for module in (rmlib, rmlib.models, rmlib.estimate, rmlib.closures):
        assert [name for name in module.__all__ if not hasattr(module, name)] == []
