"""The papers' models. Each is an ordinary :class:`rmlib.Model`."""

from rmlib.models._enrichment import bazykin, rosenzweig_macarthur
from rmlib.models._stage_structure import juvenile_adult_predator

__all__ = [
    "bazykin",
    "juvenile_adult_predator",
    "rosenzweig_macarthur",
]
