"""What all parts of the library must take, or refuse, alike."""

import numpy as np
import pytest

import rmlib
from rmlib import Channel, Model, WienerSource

MODEL = rmlib.models.rosenzweig_macarthur(size=20)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (rmlib.equilibria, ()),
        (rmlib.linear_noise, ()),
        (rmlib.limit_cycle, ()),
        (rmlib.branches, ("k", (1, 2))),
        (rmlib.log_sensitivities, ("N",)),
        (rmlib.equilibrium_sensitivities, ("k",)),
        (rmlib.observability, ([1, 1],)),
        (rmlib.ode, ([1, 1], [1])),
        (rmlib.sbml.write, ([1, 1], "unwritten.xml")),
    ],
)
def test_a_model_function_that_was_not_called(function, arguments):
    with pytest.raises(TypeError, match=f"{function.__name__} takes an rmlib.Model.*Call it"):
        function(rmlib.models.rosenzweig_macarthur, *arguments)


def test_a_result_gives_states():
    model = Model(["state"], {}, [Channel("death", {"state": -1}, "state")])
    first = rmlib.ode(model, [1], [0, 1])
    second = rmlib.ode(model, first.isel(path=0, time=-1), [1])
    assert second["state"].item() == pytest.approx(np.exp(-2))
    assert model.drift(first)[0, :, 0] == pytest.approx([-1, -np.exp(-1)])


def test_an_ellipse_takes_states_by_name():
    ellipse = rmlib.linear_noise(MODEL).ellipse()
    N, P = ellipse.center
    assert ellipse.contains({"P": P, "N": [N, N + 10]}).tolist() == [True, False]


def test_the_remedy_for_a_ratio_of_absent_species_works():
    def ratio_dependent(total):
        eating = Channel("eating", {"N": -1, "P": 1}, f"N*P/{total}")
        deaths = [Channel(name, {name: -1}, name) for name in "NP"]
        return Model(["N", "P"], {}, [eating, *deaths])

    with pytest.raises(ValueError, match=r"'eating'.*N=0, P=0.*max\(y, 1e-30\)"):
        rmlib.ssa(ratio_dependent("(N + P)"), [3, 3], [100], seed=1)
    assert rmlib.ssa(ratio_dependent("max(N + P, 1e-30)"), [3, 3], [100], seed=1).P.item() == 0


def test_log_sensitivities_take_the_totals_that_they_ask_for():
    infection = Channel("infection", {"S": -1, "I": 1}, "4*S*I")
    sis = Model(["S", "I"], {}, [infection, Channel("recovery", {"S": 1, "I": -1}, "I")])
    with pytest.raises(ValueError, match="totals="):
        rmlib.log_sensitivities(sis, "S + I")
    found = rmlib.log_sensitivities(sis, "S + I", totals=[1, 0])
    assert found == pytest.approx({"S": 0.25, "I": 0.75})


def test_a_rate_that_is_positive_only_at_trace_densities():
    channels = [Channel("birth", {"N": 1}, "N*(1 - N/K)"), Channel("death", {"N": -1}, "N/2")]
    lna = rmlib.linear_noise(Model(["N"], {"K": 1e-6}, channels, size=1e9))
    assert lna.state == pytest.approx([5e-7])


def test_weather_that_rests_at_zero_is_exactly_zero():
    model = Model(
        ["N", "u", "v"],
        {"g": 0.3},
        [Channel("birth", {"N": 1}, "N*exp(u)"), Channel("death", {"N": -1}, "N^2")],
        drift_terms={"u": "0.7*v - g*u", "v": "-1.3*u - 0.1*v"},
        wiener_sources=[WienerSource("weather", {"v": 0.1})],
    )
    assert np.isinf(rmlib.linear_noise(model).coefficient_of_variation[1:]).all()
    assert list(rmlib.equilibrium_sensitivities(model, "g")) == ["N"]
