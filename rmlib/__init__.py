"""Declare a population model once, as its events, and derive everything else."""

from importlib.metadata import version as _version

from rmlib import closures, estimate, models, sbml
from rmlib.model import Model
from rmlib.simulation import cle, ode, ssa
from rmlib.terms import Channel, WienerSource
from rmlib.theory._branches import Bifurcation, Branch, BranchDiagram, branches
from rmlib.theory._cycle import LimitCycle, limit_cycle
from rmlib.theory._ellipse import Ellipse
from rmlib.theory._equilibria import Equilibrium, equilibria
from rmlib.theory._linear_noise import LinearNoise, linear_noise
from rmlib.theory._master import Extinction, MasterEquation, master_equation
from rmlib.theory._observability import observability
from rmlib.theory._sensitivity import equilibrium_sensitivities, log_sensitivities

__version__ = _version("rmlib-quasicycles")

__all__ = [
    "Bifurcation",
    "Branch",
    "BranchDiagram",
    "Channel",
    "Ellipse",
    "Equilibrium",
    "Extinction",
    "LimitCycle",
    "LinearNoise",
    "MasterEquation",
    "Model",
    "WienerSource",
    "branches",
    "cle",
    "closures",
    "equilibria",
    "equilibrium_sensitivities",
    "estimate",
    "limit_cycle",
    "linear_noise",
    "log_sensitivities",
    "master_equation",
    "models",
    "observability",
    "ode",
    "sbml",
    "ssa",
]
