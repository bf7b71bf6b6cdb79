import numpy as np
import pytest

import rmlib
from rmlib import Channel, Model, equilibrium_sensitivities, log_sensitivities


def test_a_power_law_has_its_exponents_as_sensitivities():
    model = rmlib.models.generalised_lotka_volterra(f_h=0.7, f_p=-0.2)
    expected = pytest.approx({"N": 1.7, "P": 0.8, "r": 0})
    assert log_sensitivities(model, model.symbolic.rates[1]) == expected
    assert log_sensitivities(model, "-N^1.7*P^0.8", at=[9, 4, -1]) == expected


@pytest.mark.parametrize("k", [1.2, 3.0])
@pytest.mark.parametrize("parameter", ["m", "c", "k", "e"])
def test_equilibrium_sensitivities_match_a_finite_difference(parameter, k):
    model, step = rmlib.models.bazykin(k=k, e=0.9, delta=0.02), 1e-5
    low, high = (
        rmlib.equilibria(model.replace(**{parameter: value}), interior=True)[0].state
        for value in model.parameters[parameter] * np.exp([-step, step])
    )
    found = equilibrium_sensitivities(model, parameter)
    assert list(found.values()) == pytest.approx(np.log(high / low) / (2 * step), rel=1e-6)


def test_conserved_sums_stay_fixed():
    channels = [Channel("on", {"A": -1, "B": 1}, "k*A"), Channel("off", {"A": 1, "B": -1}, "B")]
    found = equilibrium_sensitivities(Model(["A", "B"], {"k": 3}, channels), "k", totals=[8, 0])
    assert found == pytest.approx({"A": -0.75, "B": 0.25})


def test_an_absent_species_is_left_out():
    model = rmlib.models.rosenzweig_macarthur(k=1.2)
    assert equilibrium_sensitivities(model, "k", at=[1.2, 0]) == pytest.approx({"N": 1})


def test_refusals():
    model = rmlib.models.rosenzweig_macarthur(m=1, c=0.5, k=1)
    with pytest.raises(ValueError, match="no log sensitivity"):
        log_sensitivities(model, "N*P", at=[1, 0])
    with pytest.raises(ValueError, match="Unknown parameter 'N'"):
        equilibrium_sensitivities(model, "N")
    with pytest.raises(ValueError, match="transcritical"):
        equilibrium_sensitivities(model, "k", at=[1, 0])
