"""A reversible reaction's net rate, as the rates of its two directions."""

from collections.abc import Iterable, Mapping

import numpy as np
import sympy

_SAMPLES = 1000


def directions(
    law: sympy.Expr,
    jumps: Mapping[sympy.Symbol, float],
    values: Mapping[sympy.Symbol, float],
) -> tuple[sympy.Expr, sympy.Expr] | None:
    """The forward and backward rates whose difference is `law`, or None if it shows none.

    Signs are judged at whole counts of many magnitudes, where X (X - 1) is never negative. Should
    that miss a negative rate, the drift is still right, and the simulators stop on meeting it.
    """
    symbols = sorted(law.free_symbols, key=str)
    random = np.random.default_rng(0)
    shape = (len(symbols), _SAMPLES)
    counts = np.floor(10 ** (random.random(shape) * random.choice([1, 3, 30], _SAMPLES)))
    counts *= random.random(shape) > 0.25
    # A rate constant of zero may be raised later, so its term counts too.
    points = {x: values[x] or 1 if x in values else counts[i] for i, x in enumerate(symbols)}

    def sample(expression: sympy.Expr, absent: sympy.Symbol | None = None) -> np.ndarray:
        function = sympy.lambdify(symbols, expression, "numpy", dummify=True)
        with np.errstate(all="ignore"):
            return np.asarray(function(*(np.float64(points[x]) * (x != absent) for x in symbols)))

    def sign(expression: sympy.Expr) -> int:
        found = sample(expression)
        return 1 if not (found < 0).any() else -1 if not (found > 0).any() else 0

    def stops_without(rate: sympy.Expr, used: Iterable[sympy.Symbol]) -> bool:
        return not any((sample(rate, absent) > 0).any() for absent in used)

    if sign(law) > 0:
        return law, sympy.S.Zero
    factors = sympy.Mul.make_args(law)
    net = next((factor for factor in factors if not sign(factor)), sympy.S.One)
    terms = [term * (law / net) for term in sympy.Add.make_args(net)]
    signs = [sign(term) for term in terms]
    forward = sympy.Add(*(term for term, way in zip(terms, signs, strict=True) if way > 0))
    backward = sympy.Add(*(-term for term, way in zip(terms, signs, strict=True) if way < 0))
    is_sound = (
        all(signs)
        and stops_without(forward, (x for x, jump in jumps.items() if jump < 0))
        and stops_without(backward, (x for x, jump in jumps.items() if jump > 0))
    )
    return (forward, backward) if is_sound else None
