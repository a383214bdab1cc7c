"""Fisher information of black-box simulators with memory, from samples alone.

The public API is the names listed here, `jaxctw.sources` and `jaxctw.plot`. Every other module
is internal.
"""

from jaxctw import sources
from jaxctw.base.status import Status
from jaxctw.base.version import __version__
from jaxctw.comparison.compare import compare_fits
from jaxctw.comparison.result import FitComparison
from jaxctw.ctw.map_tree import MapTree
from jaxctw.ctw.online import sequential_predict
from jaxctw.ctw.rates import CTW, FixedOrder, entropy_rate, kl_rate
from jaxctw.ctw.tree import ContextTree, context_tree
from jaxctw.curvature.method import KLCurvature
from jaxctw.data.archive import load_runs
from jaxctw.data.encoding import encode
from jaxctw.data.quantization import merge_channels, quantile_edges, quantize
from jaxctw.decisions.allocation import Allocation, allocate
from jaxctw.decisions.combining import combine
from jaxctw.decisions.criteria import design_criterion
from jaxctw.decisions.natural_gradient import natural_gradient
from jaxctw.decisions.planning import (
    cramer_rao,
    sample_size,
    sample_size_interval,
)
from jaxctw.decisions.precision import (
    Identifiability,
    StandardErrors,
    identifiability,
    standard_errors,
)
from jaxctw.decisions.transforms import add_prior, marginalize, reparameterize
from jaxctw.design.search import BestDesign, optimize_design
from jaxctw.estimate.result import Estimate
from jaxctw.experiment import experiment_from_samples, experiment_information, learn_score
from jaxctw.fisher import fisher_information, suggest_settings
from jaxctw.fit import fit_experiment, fit_process
from jaxctw.fitting.derived import Derived
from jaxctw.fitting.result import Fit
from jaxctw.learned.method import LearnedScore
from jaxctw.learned.score import Score
from jaxctw.recovery.constrained import ConstrainedFit
from jaxctw.recovery.directions import conditioning, default_directions, minimal_directions
from jaxctw.recovery.least_squares import LeastSquares
from jaxctw.recovery.recover import recover
from jaxctw.regression.method import ScoreRegression
from jaxctw.regression.stored import fisher_from_samples
from jaxctw.runtime.disk_cache import cache_compilations
from jaxctw.simulate.host import host_simulator
from jaxctw.steps.offsets import suggest_offsets
from jaxctw.study.loading import load_study
from jaxctw.study.replicate import replicate
from jaxctw.summary.result import Summary
from jaxctw.summary.summarize import summarize

__all__ = [
    "CTW",
    "Allocation",
    "BestDesign",
    "ConstrainedFit",
    "ContextTree",
    "Derived",
    "Estimate",
    "Fit",
    "FitComparison",
    "FixedOrder",
    "Identifiability",
    "KLCurvature",
    "LearnedScore",
    "LeastSquares",
    "MapTree",
    "Score",
    "ScoreRegression",
    "StandardErrors",
    "Status",
    "Summary",
    "__version__",
    "add_prior",
    "allocate",
    "cache_compilations",
    "combine",
    "compare_fits",
    "conditioning",
    "context_tree",
    "cramer_rao",
    "default_directions",
    "design_criterion",
    "encode",
    "entropy_rate",
    "experiment_from_samples",
    "experiment_information",
    "fisher_from_samples",
    "fisher_information",
    "fit_experiment",
    "fit_process",
    "host_simulator",
    "identifiability",
    "kl_rate",
    "learn_score",
    "load_runs",
    "load_study",
    "marginalize",
    "merge_channels",
    "minimal_directions",
    "natural_gradient",
    "optimize_design",
    "quantile_edges",
    "quantize",
    "recover",
    "reparameterize",
    "replicate",
    "sample_size",
    "sample_size_interval",
    "sequential_predict",
    "sources",
    "standard_errors",
    "suggest_offsets",
    "suggest_settings",
    "summarize",
]
