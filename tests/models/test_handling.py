import numpy as np
import pytest

import rmlib
from rmlib.models import rosenzweig_macarthur, rosenzweig_macarthur_handling


def test_it_is_the_model_of_part_one_in_other_units():
    a, sigma, tau, size = 1.3, 4.1, 0.35, 700
    unit = sigma * tau
    model = rosenzweig_macarthur_handling(a=a, sigma=sigma, tau=tau, size=size)
    other = rosenzweig_macarthur(m=1 / (a * tau), c=1 / a, k=2 * a * unit, size=size / unit)
    x = np.array([0.7, 0.4])
    assert other.drift(unit * x) == pytest.approx(model.drift(x) * unit / a)
    assert other.diffusion(unit * x) == pytest.approx(model.diffusion(x) * unit**2 / a)


def test_the_hopf_point_is_where_the_docstring_says():
    diagram = rmlib.branches(rosenzweig_macarthur_handling(a=2, tau=0.25), "sigma", (1, 3))
    hopf = [point.value for point in diagram.points if point.kind == "hopf"]
    assert hopf == pytest.approx([1.25 / (2 * 2 * 0.25 * 0.75)])


@pytest.mark.parametrize("name", ["a", "sigma", "tau"])
def test_parameters_must_be_positive(name):
    with pytest.raises(ValueError, match=f"'{name}' must be positive"):
        rosenzweig_macarthur_handling(**{name: -1})
