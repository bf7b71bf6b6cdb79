"""Declare a population model once, as its events, and derive everything else."""

from importlib.metadata import version as _version

from rmlib import closures, models
from rmlib.model import Model
from rmlib.terms import Channel, WienerSource

__version__ = _version("rmlib-quasicycles")

__all__ = [
    "Channel",
    "Model",
    "WienerSource",
    "closures",
    "models",
]
