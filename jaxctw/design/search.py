"""The entry function of the search: screen many designs, race the best, and measure the winner."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import cmaes
import jax
import numpy as np
from jaxtyping import Array

from jaxctw.base.checks import as_key, check_choice, check_fraction, warn, whole_number
from jaxctw.base.status import Status
from jaxctw.base.tracing import float_dtype, is_plain_call
from jaxctw.base.types import Bounds, Interest, Key, Parameters, PerParameter, Size
from jaxctw.data.designs import Designs
from jaxctw.data.missing import check_missing
from jaxctw.decisions.combining import check_known, with_known
from jaxctw.decisions.criteria import Criterion, drawn_criteria, interval_about, ratios
from jaxctw.decisions.information import Information, Known, as_information, of_interest
from jaxctw.design.space import Space
from jaxctw.design.trials import Trials
from jaxctw.estimate.display import aligned_rows, flag_names, paragraph
from jaxctw.estimate.result import Estimate
from jaxctw.experiment import pose_experiment, with_noise
from jaxctw.runtime.callbacks import raising_host_errors
from jaxctw.runtime.progress import showing_progress
from jaxctw.simulate.parameters import inside
from jaxctw.steps.problem import Problem
from jaxctw.steps.review import reviewed

_RUNS = 1_000_000
_SCREENING, _RACING = 0.68, 0.16  # shares of the budget; the rest measures the winner and the start
_TRIALS_EACH, _TRIALS = 25, (16, 40, 400)  # for each entry of the design; the least, usual and most
_FEWEST_RUNS, _FEWEST_RUNS_EACH = 256, 324  # of a trial, and for each parameter: fewer cannot rank
_FINALISTS = 5
_SPREAD, _OUTSIDE = 0.35, 0.3  # of the first designs in the unit cube; and the cost of leaving it


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BestDesign:
    """What `optimize_design` returns. Print it for a summary.

    Attributes:
        design: shaped like `start`.
        information: the information of one run there, at θ, from runs that took no part in the
            search.
        gain: the best design's criterion over that of `start`, from fresh runs too. The start would
            need this many times the runs. If the start may be singular, only the interval's lower
            end counts.
        gain_interval: a confidence interval for `gain`.
        kind: the criterion, "A", "D" or "E".
        level: the confidence level of that interval.
        runs: how many runs were simulated in all.
    """

    design: Any
    information: Estimate
    gain: float
    gain_interval: tuple[float, float]
    kind: str
    level: float
    runs: int
    _table: str

    def __repr__(self) -> str:
        (low, high), text = self.gain_interval, "No design was seen to be better than the start."
        if (low, high) != (1, 1):
            text = (
                f"This gives {self.gain:.3g} times the information of the start "
                f"({100 * self.level:g}% interval: {low:.3g} to "
                f"{high:.3g}){', so the two cannot be told apart' * (low <= 1)}."
            )
        if flags := flag_names(self.information.status):
            text += (
                f" The estimate there is flagged {flags}. Print its information for the remedies."
            )
        heading = f"The best design by the {self.kind} criterion, from {self.runs:,} runs"
        return "\n".join([heading, self._table, paragraph(text)])


class _Shares(NamedTuple):
    """The generations of the screening, and the runs of one estimate in each stage."""

    generations: int
    population: int
    screening: int
    racing: int
    measuring: int


def optimize_design(
    simulate: Callable[..., Any],
    theta: Parameters,
    start: Parameters,
    key: Key,
    limits: tuple[PerParameter, PerParameter],
    *,
    kind: Literal["A", "D", "E"] = "D",
    of: Interest = None,
    alternatives: Sequence[Parameters] = (),
    known: Known = None,
    n: float | None = None,
    runs: Size | None = None,
    bounds: Bounds = None,
    missing: float | None = None,
    steps: Size | None = None,
    progress: bool = True,
    level: float = 0.95,
) -> BestDesign:
    """Search for the design, such as the times of readings, at which a run tells the most.

    It needs no derivative, so the output may be counts or symbols, and the simulator may run
    outside JAX. Ctrl-C ends the search, and the best design so far is then measured and returned.

    Args:
        simulate: `simulate(key, theta, design)` returns one run, as for `experiment_information`.
            With `steps`, it is `simulate(key, theta, design, steps)`. For code outside JAX, pass
            `host_simulator(fn)` and `steps`, where `fn` takes `(rng, theta, design, steps)`.
        theta: the value at which the design is to be good.
        start: a design: an array or a pytree of real numbers. It may be singular.
        key: a JAX random key.
        limits: `(lower, upper)`, each one number or shaped like `start`. No design leaves them.
        kind: the criterion, as for `design_criterion`.
        of: the parameters of interest, by name or index. The others are unknown, but do not count.
        alternatives: other plausible values of `theta`. The mean of the log criterion over `theta`
            and those is made largest.
        known: the whole information that is already held, such as a fit. It counts once, and the
            design then informs what it lacks.
        n: with `known`, the runs of the real experiment that are still to be made.
        runs: the whole budget, in calls of the simulator. It is never exceeded. By default 1e6.
        bounds: on `theta`, as for `experiment_information`.
        missing: the value of a reading that was not observed.
        steps: the length of a run, for a simulator that takes one.
        progress: show a bar once the call has run for a few seconds.
        level: the level of the gain's confidence interval.
    """
    check_choice(kind, "kind", ("A", "D", "E"))
    check_fraction(level, "level", 0.95)
    if not is_plain_call((theta, start, key, limits, alternatives, bounds)):
        raise TypeError("optimize_design runs on the host. Call it outside jit and vmap.")
    key, space, missing = as_key(key), Space(start, limits), check_missing(missing)
    budget = whole_number(_RUNS if runs is None else runs, "runs", 1)
    example = Designs.lone(space.shaped(space.start.astype(float_dtype())))
    with raising_host_errors():
        problem = pose_experiment(simulate, theta, key, bounds, missing, steps, example)
    thetas, names = _values_of_theta(problem, alternatives), problem.simulator.layout.names
    aim = Criterion(kind, of_interest(names, of))
    shares = _shares(problem, budget, len(thetas), space.size)
    to_be_made = check_known(known, n)

    def held(information: Information) -> Information:
        return with_known(dataclasses.replace(information, names=names), known, to_be_made)

    held(as_information(np.eye(problem.d)))  # which refuses a `known` that does not fit
    trials = Trials(problem, thetas, space, aim, held, shares.screening)
    keys = jax.random.split(key, 4)

    def measured(design: np.ndarray, key: Array, runs: int) -> list[Estimate]:
        with raising_host_errors():
            return trials.estimates(design, key, runs)

    with showing_progress(budget, progress, "run"):
        at_start = measured(space.start, keys[0], shares.measuring)
        # A start may be so poor as to have no noise.
        if int(at_start[0].status) & ~Status.KEY_IGNORED:
            reviewed(at_start[0], trials.problem(space.start), key, 0)
        leaders, size = [space.start], shares.measuring
        try:
            _screen(trials, space, shares, keys[1], leaders)
            leaders[0] = _race(trials, [space.start, *leaders], shares, keys[2])
        except KeyboardInterrupt:
            size = shares.racing
        best = leaders[0]
        is_measured = best is space.start and size < shares.measuring
        at_best = at_start if is_measured else measured(best, keys[3], size)
    if size < shares.measuring:
        warn("The search was interrupted. This is the best design so far, measured on fewer runs.")
    information = reviewed(with_noise(at_best[0]), trials.problem(best), key, 0)
    gain, ends = 1.0, (1.0, 1.0)
    if best is not space.start:
        gain, ends = _gain(trials.usable(at_best), trials.usable(at_start), aim, level)
    rows = (
        [name, f"{a:.4g}", f"{b:.4g}"]
        for name, a, b in zip(space.names, space.start, best, strict=True)
    )
    table = aligned_rows([["", "start", "best"], *rows])
    return BestDesign(space.shaped(best), information, gain, ends, kind, level, trials.spent, table)


def _values_of_theta(problem: Problem, alternatives: Any) -> list[Any]:
    """List θ and its alternatives as vectors, and refuse any that lies outside the bounds."""
    layout, thetas = problem.simulator.layout, [problem.theta]
    if isinstance(alternatives, dict):
        raise TypeError("alternatives must be a list of values of theta. Put this one in a list.")
    for k, value in enumerate(() if alternatives is None else alternatives):
        thetas.append(layout.flatten_like(value, f"alternatives[{k}]"))
        if not inside(thetas[-1], problem.lower, problem.upper).all():
            raise ValueError(f"alternatives[{k}]={value!r} must be finite, and inside bounds.")
    return thetas


def _shares(problem: Problem, budget: int, values: int, entries: int) -> _Shares:
    """Divide the budget among screening designs, racing the best, and measuring the winner.

    Many small trials serve better than a few large ones, while each gives an estimate.
    """
    least, each = _FEWEST_RUNS + _FEWEST_RUNS_EACH * problem.d, budget / values
    population = 6 + int(3 * np.log(entries))
    wanted = np.clip(_TRIALS_EACH * entries, *_TRIALS[1:])
    count = int(min(wanted, _SCREENING * each / least))
    if count < _TRIALS[0] or _RACING * each / (_FINALISTS + 1) < least:
        enough = values * least * max(_TRIALS[0] / _SCREENING, (_FINALISTS + 1) / _RACING)
        raise ValueError(
            f"runs={budget} is too few to search with. Use at least {enough + 1:.0f}; a useful "
            "search takes 1e5 to 1e6."
        )
    generations = max(count // population, 1)
    population = min(population, count)
    screening = int(_SCREENING * each / (generations * population))
    racing, measuring = _RACING * each / (_FINALISTS + 1), (1 - _SCREENING - _RACING) * each / 2
    return _Shares(
        generations, population, min(screening, int(racing)), int(racing), int(measuring)
    )


def _screen(trials: Trials, space: Space, shares: _Shares, key: Array, leaders: list[Any]) -> None:
    """Run CMA-ES (Hansen), and keep the most promising designs so far in `leaders`, the best first.

    It reads only the ranks within a generation, whose designs share their keys.
    """
    size, seed = max(space.size, 2), int(jax.random.bits(key)) % 2**31  # it needs two dimensions
    optimizer = cmaes.CMA(np.full(size, 0.5), _SPREAD, seed=seed, population_size=shares.population)
    seen: list[tuple[float, np.ndarray]] = []
    for generation in range(shares.generations):
        losses, own = [], jax.random.fold_in(key, generation)
        for _ in range(shares.population):
            point = optimizer.ask()
            design = space.vector(point[: space.size])
            with raising_host_errors():
                merit = trials.merit(design, own, shares.screening)
            seen = sorted([*seen, (merit, design)], key=lambda pair: -pair[0])[: _FINALISTS - 1]
            leaders[:] = [design for _, design in seen]
            outside = np.sum((point - point.clip(0, 1))[: space.size] ** 2)
            losses.append((point, _OUTSIDE * outside - max(merit, -1e6)))
        optimizer.tell(losses)
    leaders.insert(0, space.vector(optimizer.mean[: space.size]))


def _race(trials: Trials, designs: list[np.ndarray], shares: _Shares, key: Array) -> np.ndarray:
    """Pick the best design by new and larger trials, since the screening's leaders had luck."""
    with raising_host_errors():
        merits = [trials.merit(design, key, shares.racing) for design in designs]
    return designs[int(np.argmax(merits))]


def _gain(
    at_best: list[Information], at_start: list[Information], aim: Criterion, level: float
) -> tuple[float, tuple[float, float]]:
    """Compute the best design's criterion over that of the start, with a confidence interval."""
    parts = [list(pair) for pair in zip(at_best, at_start, strict=True)]
    matrices = np.array([[x.resolved for x in pair] for pair in parts])
    gain = float(ratios(*aim(matrices.swapaxes(0, 1))))
    return gain, interval_about(gain, ratios(*drawn_criteria(parts, np.eye(2), aim, level)), level)
