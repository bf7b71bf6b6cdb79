"""Exchange models with COPASI, Tellurium and BioModels through SBML.

Reading needs python-libsbml, which the ``sbml`` extra installs.
"""

from rmlib.sbml._reader import complete, read
from rmlib.sbml._writer import write

__all__ = ["complete", "read", "write"]
