"""Statistics of simulated paths, each with its standard error."""

from rmlib.estimate._estimate import Estimate
from rmlib.estimate._stationary import (
    Spectrum,
    coefficient_of_variation,
    correlation,
    covariance,
    coverage,
    mean,
    psd,
)

__all__ = [
    "Estimate",
    "Spectrum",
    "coefficient_of_variation",
    "correlation",
    "covariance",
    "coverage",
    "mean",
    "psd",
]
