"""The rate equations."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rmlib.model import Array, Model
from rmlib.simulation.study import Paths, Start, Study, Sweep, check_rates, positive_number

if TYPE_CHECKING:
    import xarray

# Populations are followed to a relative error down to here, so that a cycle's troughs are right.
_NEGLIGIBLE = 1e-100
_EXPLODED = 1e150


def ode(
    model: Model,
    x0: Start,
    times: ArrayLike,
    *,
    boundary: str = "continue",
    sweep: Sweep | None = None,
    rtol: float = 1e-10,
    max_steps: float = 1e6,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """The solution of the rate equations :math:`\\dot x = b(x)`, by SciPy's LSODA.

    All noise is left out. A population that only decays never goes extinct; one that reaches zero
    in a finite time, as under a constant harvest, does.

    Parameters
    ----------
    model, x0, times, boundary, sweep, executor, progress
        As for :func:`ssa`, but any model will do and the start is not rounded.
    rtol
        The relative error allowed in a step.
    max_steps
        The solver's budget. A solution that needs more is an error.

    Returns
    -------
    xarray.Dataset
        As for :func:`ssa`, with one path.

    Examples
    --------
    >>> import rmlib
    >>> death = rmlib.Model(["N"], {}, [rmlib.Channel("death", {"N": -1}, "N")])
    >>> rmlib.ode(death, [1.0], [0, 1, 2]).N.values.round(4)
    array([[1.    , 0.3679, 0.1353]])
    """
    study = Study("ode", model, x0, times, 1, boundary, sweep)
    options = positive_number(rtol, "rtol"), positive_number(max_steps, "max_steps")
    problems = enumerate(
        _Problem(each, start, study.times, boundary == "freeze", *options)
        for each, start in zip(study.models, study.starts, strict=True)
    )
    with study.progress(progress) as report:
        if executor is not None:
            return study.dataset(study.gather(executor, problems, report), rtol=rtol)
        paths = Paths.empty(len(model.species), study.n_jobs, len(study.times))
        for job, problem in problems:
            paths.insert(job, problem.run(lambda share, job=job: report(job + share)))  # type: ignore[misc]
    return study.dataset(paths, rtol=rtol)


@dataclass(frozen=True)
class _Problem:
    model: Model
    start: Array
    times: Array
    freeze: bool
    rtol: float
    max_steps: float

    def run(self, report: Callable[[float], None] = lambda share: None) -> Paths:
        from scipy.integrate import LSODA

        model, times, is_population = self.model, self.times, self.model._is_population
        drift, rates = model.numeric(model.symbolic.drift), model.numeric(model.symbolic.rates)
        lowest = np.where(is_population, 0, -np.inf)
        atol = np.where(is_population, _NEGLIGIBLE, self.rtol * 1e-3)
        paths = Paths.empty(len(self.start), 1, len(times))
        out = paths.states[:, 0]
        time, state, sample, steps = 0.0, self.start, 0, 0

        def slope(time: float, x: Array) -> Array:
            x = np.maximum(x, lowest)
            b = drift(x)[:, 0]
            if not np.isfinite(b).all():
                if self.freeze and (x == lowest).any():
                    return last_slope  # a trial step beyond the absorption
                self._fail(time, x, "the drift is not finite")
            last_slope[:] = np.where(extinct & (x == 0), np.maximum(b, 0), b) if any_extinct else b
            return last_slope

        # The solver starts afresh at each extinction, where the equations change.
        while True:
            extinct, last_slope = state == lowest, np.zeros(len(state))
            any_extinct = extinct.any()
            if any_extinct and not paths.extinct[0]:
                paths.extinction_time[0], paths.extinct[0] = time, np.argmax(extinct) + 1
            if time >= times[-1] or (self.freeze and any_extinct):
                out[:, sample:] = state[:, None]
                return paths
            solver = LSODA(
                lambda t, x: slope(t, x).copy(), time, state, times[-1], rtol=self.rtol, atol=atol
            )
            arrived = False
            while not arrived and solver.status == "running":
                flows = rates(np.maximum(state, lowest))
                if flows.size and flows.min() < 0:
                    place = f"{model._describe(state)} (time {time:.6g})"
                    check_rates(model, state, place, 1e3 * self.rtol * max(abs(flows).max(), 1))
                if (steps := steps + 1) > self.max_steps:
                    self._fail(
                        time, state, f"it used up its budget of max_steps={self.max_steps:g}"
                    )
                if problem := solver.step():
                    self._fail(time, state, problem)
                alive = state > lowest + _NEGLIGIBLE / self.rtol
                # What would be gone within the error of the clock is gone.
                falling = alive & (solver.y + last_slope * (self.rtol * solver.t) <= lowest)
                if arrived := falling.any():
                    time, state = _first_zero(solver, falling)
                else:
                    time, state = solver.t, solver.y
                if abs(state).max() > _EXPLODED:
                    self._fail(time, state, "the state is out of range")
                if times[sample] < time:
                    passed = slice(sample, sample := int(np.searchsorted(times, time)))
                    out[:, passed] = np.maximum(solver.dense_output()(times[passed]).T, lowest).T
                    out[:, : np.searchsorted(times, 0, "right")] = self.start[:, None]
                if steps % 256 == 0:
                    report(time / times[-1])
            # Below the solver's resolution a population is tiny, but not extinct.
            state = np.maximum(state, lowest)
            if not arrived:
                out[:, sample:] = state[:, None]
                return paths

    def _fail(self, time: float, state: Array, problem: str) -> None:
        place = f"{self.model._describe(state)} (time {time:.6g})"
        if abs(state).max() < 1e30:
            check_rates(self.model, state, place, np.inf)
        raise RuntimeError(
            f"ode stopped at {place}: {problem.rstrip('.')}. The population may be exploding, or a "
            "formula undefined near there."
        )


def _first_zero(solver: Any, falling: Any) -> tuple[float, Array]:
    """The time and state, within the solver's last step, at which one of `falling` is zero."""
    from scipy.optimize import brentq

    solution = solver.dense_output()
    time = solver.t
    if solver.y[falling].min() < 0 < solution(solver.t_old)[falling].min():
        time = brentq(lambda t: solution(t)[falling].min(), solver.t_old, time, xtol=1e-15 * time)
    state = solution(time)
    state[np.argmin(np.where(falling, state, np.inf))] = 0
    return time, state
