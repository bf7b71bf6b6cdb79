"""Simulators, generated from a model.

``stochastic`` and ``deterministic`` hold the public functions, and ``study`` what they share. A
stochastic run goes from ``ensemble`` (threads) through ``driver`` (outputs and lanes) to the
kernels: ``steps`` writes them in the vector arithmetic of ``lanes``, and ``native`` compiles them.
"""

from rmlib.simulation.deterministic import ode
from rmlib.simulation.stochastic import cle, ssa

__all__ = ["cle", "ode", "ssa"]
