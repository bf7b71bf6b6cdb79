"""The papers' models. Each is an ordinary :class:`rmlib.Model`."""

from rmlib.models._enrichment import bazykin, rosenzweig_macarthur
from rmlib.models._environment import generalised_lotka_volterra
from rmlib.models._handling import rosenzweig_macarthur_handling
from rmlib.models._stage_structure import juvenile_adult_predator

__all__ = [
    "bazykin",
    "generalised_lotka_volterra",
    "juvenile_adult_predator",
    "rosenzweig_macarthur",
    "rosenzweig_macarthur_handling",
]
