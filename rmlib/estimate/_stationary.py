"""Statistics of a stationary process."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import xarray as xr

from rmlib._arguments import Species, finite_number
from rmlib.estimate._estimate import Estimate, average
from rmlib.estimate._samples import even_step, stationary
from rmlib.model import Array


@dataclass(frozen=True, eq=False)
class Spectrum(Estimate):
    """An :class:`Estimate` of shape (frequency, species, species), at the frequencies `omega`."""

    omega: Array


def mean(
    result: xr.Dataset, *, species: Species = None, burn_in: float = 0, extinct: str = "raise"
) -> Estimate:
    """Each species' mean over paths and times. Arguments as for :func:`covariance`.

    Examples
    --------
    >>> import rmlib
    >>> paths = rmlib.ssa(rmlib.models.rosenzweig_macarthur(), [0.36, 0.63], range(300), 32, seed=1)
    >>> rmlib.estimate.mean(paths, burn_in=50).value.round(1)
    array([0.4, 0.6])
    """
    return average(stationary(result, species, burn_in, extinct)[0].mean(axis=1))


def covariance(
    result: xr.Dataset, *, species: Species = None, burn_in: float = 0, extinct: str = "raise"
) -> Estimate:
    """The stationary covariance :math:`\\mathrm{E}[(x - \\bar x)(x - \\bar x)^\\top]`.

    Standard errors come from the scatter between paths, so correlation in time is accounted for.
    Fewer than 8 paths are cut into about 16 stretches, and each must then be much longer than the
    correlation time.

    Parameters
    ----------
    result
        What :func:`rmlib.ssa` or :func:`rmlib.cle` returned. Every sample has the same weight.
    species
        Which species, in which order; all by default.
    burn_in
        Samples before this time are left out.
    extinct
        What to do about paths that ended extinct: ``"raise"`` an error, ``"drop"`` them, which
        conditions on survival, or ``"keep"`` them.

    Examples
    --------
    >>> import rmlib
    >>> model = rmlib.models.rosenzweig_macarthur(k=1.0, size=2000)
    >>> lna = rmlib.linear_noise(model)
    >>> paths = rmlib.ssa(model, lna.state, range(300), n_paths=32, seed=1)
    >>> found = rmlib.estimate.covariance(paths, burn_in=50)
    >>> bool((abs(found.value - lna.covariance) < 4 * found.stderr).all())
    True
    """
    return _moments(stationary(result, species, burn_in, extinct)[0])[1:]


def correlation(
    result: xr.Dataset, *, species: Species = None, burn_in: float = 0, extinct: str = "raise"
) -> Estimate:
    """The matrix :math:`W_{ij}/\\sqrt{W_{ii}W_{jj}}`. Arguments as for :func:`covariance`.

    Examples
    --------
    >>> import rmlib
    >>> paths = rmlib.ssa(rmlib.models.rosenzweig_macarthur(), [0.36, 0.63], range(300), 32, seed=1)
    >>> bool(rmlib.estimate.correlation(paths, burn_in=50).value[0, 1] < 0)
    True
    """
    found = covariance(result, species=species, burn_in=burn_in, extinct=extinct)
    if not (found.value.diagonal() > 0).all():
        raise ValueError("A species never varies, so it has no correlation; omit it with species=.")
    return found.map(lambda w: w / np.sqrt(np.outer(w.diagonal(), w.diagonal())))


def coefficient_of_variation(
    result: xr.Dataset, *, species: Species = None, burn_in: float = 0, extinct: str = "raise"
) -> Estimate:
    """Each species' :math:`\\sqrt{W_{ii}}/|\\bar x_i|`. Arguments as for :func:`covariance`.

    Examples
    --------
    >>> import rmlib
    >>> paths = rmlib.ssa(rmlib.models.rosenzweig_macarthur(), [0.36, 0.63], range(300), 32, seed=1)
    >>> rmlib.estimate.coefficient_of_variation(paths, burn_in=50).value.round(1)
    array([0.2, 0.1])
    """
    moments = _moments(stationary(result, species, burn_in, extinct)[0])
    if not moments.value[0].all():
        raise ValueError("A species has mean zero, so no coefficient; omit it with species=.")
    return moments.map(lambda m: np.sqrt(m[1:].diagonal().clip(0)) / np.abs(m[0]))


def psd(
    result: xr.Dataset,
    *,
    segment: float | None = None,
    species: Species = None,
    burn_in: float = 0,
    extinct: str = "raise",
) -> Spectrum:
    """The matrix power spectral density by Welch's method, comparable with ``lna.psd(omega)``.

    .. math:: S(\\omega) = \\int \\mathrm{E}[y(t+\\tau)\\,y(t)^\\top]\\,e^{-i\\omega\\tau} d\\tau

    The times must be evenly spaced. Two biases are not in the standard error: peaks are smoothed
    over about :math:`2\\pi/\\text{segment}`, and power above :math:`\\pi/\\Delta t` folds back, so
    sample several times faster than the frequencies of interest.

    Parameters
    ----------
    segment
        The duration of the half-overlapping Hann windows; by default, all of each path.
    result, species, burn_in, extinct
        As for :func:`covariance`.

    Examples
    --------
    >>> import rmlib
    >>> paths = rmlib.ssa(rmlib.models.rosenzweig_macarthur(), [0.36, 0.63], range(500), 32, seed=1)
    >>> spectrum = rmlib.estimate.psd(paths, segment=100, burn_in=50)
    >>> spectrum.omega[spectrum.value[:, 0, 0].real.argmax()].round(2)
    np.float64(0.44)
    """
    values, times = stationary(result, species, burn_in, extinct)
    step = even_step(times, "psd")
    length = len(times) if segment is None else round(finite_number(segment, "segment") / step)
    if not 4 <= length <= len(times):
        raise ValueError(
            f"segment must lie between {4 * step:g} and {len(times) * step:g}, the duration of "
            f"each independent stretch, not {segment}."
        )
    # One mean for all: removing each window's own would also remove power near zero frequency.
    series = (values - values.mean(axis=(0, 1))).swapaxes(1, 2)
    starts = np.lib.stride_tricks.sliding_window_view(series, length, axis=-1)[:, :, :: length // 2]
    window = scipy.signal.get_window("hann", length)
    # scipy.signal.csd would transform each series again for each pair of species.
    spectra = []
    for windows in starts:
        transforms = scipy.fft.rfft(windows * window)
        spectra.append(np.einsum("isf,jsf->fij", transforms, transforms.conj()))
    found = average(np.array(spectra) * step / (starts.shape[2] * np.sum(window**2)))
    return Spectrum(found.value, found._replicates, 2 * np.pi * scipy.fft.rfftfreq(length, step))


def coverage(
    result: xr.Dataset, ellipse: Any, *, burn_in: float = 0, extinct: str = "raise"
) -> Estimate:
    """The fraction of samples inside an ellipse. Options as for :func:`covariance`.

    Examples
    --------
    >>> import rmlib
    >>> model = rmlib.models.rosenzweig_macarthur(k=1.0, size=2000)
    >>> lna = rmlib.linear_noise(model)
    >>> paths = rmlib.ssa(model, lna.state, range(300), n_paths=32, seed=1)
    >>> inside = rmlib.estimate.coverage(paths, lna.ellipse(0.9), burn_in=50)
    >>> bool(abs(inside.value - 0.9) < 4 * inside.stderr)
    True
    """
    if not hasattr(ellipse, "contains"):
        raise TypeError(f"Pass an ellipse such as lna.ellipse(0.95), not {ellipse!r}.")
    values, _ = stationary(result, ellipse.species, burn_in, extinct)
    return average(ellipse.contains(values).mean(axis=1))


def _moments(values: Array) -> Estimate:
    """The mean as row 0, and the covariance below it, so that both share their replicates."""
    centre = values.mean(axis=(0, 1))
    deviations = values - centre
    second = deviations.swapaxes(1, 2) @ deviations / values.shape[1]
    raw = average(np.hstack([deviations.mean(axis=1, keepdims=True), second]))
    # The grand mean's own variance is added back: Bessel's correction, for correlated samples.
    shifts = deviations.mean(axis=1)
    bessel = shifts.T @ shifts / (len(values) * (len(values) - 1))
    return raw.map(lambda m: np.vstack([centre + m[0], m[1:] - np.outer(m[0], m[0]) + bessel]))
