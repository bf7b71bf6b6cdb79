"""The papers' models. Each is an ordinary :class:`rmlib.Model`."""

from rmlib.models._enrichment import bazykin, rosenzweig_macarthur

__all__ = [
    "bazykin",
    "rosenzweig_macarthur",
]
