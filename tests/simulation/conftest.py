import pytest

import rmlib


@pytest.fixture(scope="session")
def one_species():
    """Builds a model of N from channels given as name=(jump, rate)."""

    def build(parameters=None, size=1, **channels):
        listed = [rmlib.Channel(name, {"N": jump}, rate) for name, (jump, rate) in channels.items()]
        return rmlib.Model(["N"], parameters or {}, listed, size)

    return build


@pytest.fixture(scope="session")
def death(one_species):
    return one_species({"d": 10.0}, death=(-1, "d*N"))


@pytest.fixture(scope="session")
def prey_and_predator():
    return rmlib.models.rosenzweig_macarthur(size=40, e=0.8)


@pytest.fixture(params=["ssa", "cle"])
def simulate(request):
    return getattr(rmlib, request.param)
