"""Pictures of estimates, studies, trees and fits. Needs matplotlib: the `plot` extra.

Each function draws on `ax`, or on a new figure that is sized to hold its labels, and returns the
axes. A picture with several panels takes and returns one axes for each. Legends stand beneath the
data. `fit` always makes a figure of its own.
"""

import importlib.util

if importlib.util.find_spec("matplotlib") is None:
    raise ImportError("jaxctw.plot needs matplotlib. Install it, or jaxctw's [plot] extra.")

from jaxctw.plot.fits import fit
from jaxctw.plot.information import designs, ellipses, matrix
from jaxctw.plot.replications import coverage, distribution
from jaxctw.plot.sweeps import against_budget, against_depth, against_step, landscape
from jaxctw.plot.trees import tree

__all__ = [
    "against_budget",
    "against_depth",
    "against_step",
    "coverage",
    "designs",
    "distribution",
    "ellipses",
    "fit",
    "landscape",
    "matrix",
    "tree",
]
