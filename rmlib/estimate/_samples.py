"""From a simulation's result to arrays of independent stretches of path."""

import numpy as np
import xarray as xr

from rmlib._arguments import Species, chosen_species, finite_number
from rmlib.model import Array

_MIN_PATHS = 8
_STRETCHES = 16


def refuse_sweep(result: xr.Dataset | xr.DataArray) -> None:
    for dimension in set(result.dims) - {"path", "time"}:
        raise ValueError(
            f"The result is a sweep over {dimension}; choose one value, as in "
            f"result.isel({dimension}=0)."
        )


def species_of(result: xr.Dataset) -> list[str]:
    """The species of a result, which must not be a sweep."""
    if not isinstance(result, xr.Dataset) or "time" not in result.dims:
        raise TypeError("Pass the dataset that ssa or cle returned, or a selection of its paths.")
    refuse_sweep(result)
    return [str(name) for name, variable in result.data_vars.items() if "time" in variable.dims]


def densities(result: xr.Dataset, species: Species) -> Array:
    """The chosen species as an array (path, time, species)."""
    names = chosen_species(species, species_of(result))
    columns = [np.atleast_2d(result[name].transpose(..., "time").values) for name in names]
    values = np.stack(columns, axis=-1).astype(float, copy=False)
    if not np.isfinite(values).all():
        raise ValueError("The paths hold NaN or infinite values; drop those paths or times first.")
    return values


def stationary(
    result: xr.Dataset, species: Species, burn_in: float, extinct: str
) -> tuple[Array, Array]:
    """Stretches (stretch, time, species) after the burn-in, and the times of the first."""
    if extinct not in ("raise", "drop", "keep"):
        raise ValueError(f"extinct must be 'raise', 'drop' or 'keep', not {extinct!r}.")
    values = densities(result, species)
    late = result["time"].values >= finite_number(burn_in, "burn_in")
    if not late.any():
        raise ValueError(f"burn_in={burn_in:g} leaves no sample; lower it, or simulate for longer.")
    lost = lost_paths(result) if extinct != "keep" else np.zeros(len(values), dtype=bool)
    if lost.all() or (lost.any() and extinct == "raise"):
        raise ValueError(
            f"{lost.sum()} of {len(lost)} paths went extinct, so they are not stationary. Raise "
            "the size, or pass extinct='drop' to use the survivors or extinct='keep' to use all."
        )
    values, times = values[~lost][:, late], result["time"].values[late].astype(float)
    if len(values) >= _MIN_PATHS:
        return values, times
    pieces = -(-_STRETCHES // len(values))
    length = len(times) // pieces
    if length < 10:
        raise ValueError(
            f"{len(values)} path(s) of {len(times)} samples are too few for a standard error. "
            f"Simulate {_MIN_PATHS} paths or more, or longer ones."
        )
    # What does not divide evenly joins the burn-in.
    return values[:, -pieces * length :].reshape(-1, length, values.shape[-1]), times[-length:]


def even_step(times: Array, caller: str) -> float:
    steps = np.diff(times)
    if len(times) < 4 or not steps[0] > 0 or not np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        raise ValueError(f"{caller} needs four or more evenly spaced times, as np.arange gives.")
    return float(steps.mean())


def lost_paths(result: xr.Dataset) -> np.ndarray:
    """Paths on which a population reached zero and is there still at the end."""
    at_zero = (densities(result.isel(time=[-1]), None)[:, 0] == 0).any(axis=1)
    if "extinction_time" not in result:
        return np.zeros_like(at_zero)
    return at_zero & (result["extinction_time"].values <= result["time"].values[-1])
