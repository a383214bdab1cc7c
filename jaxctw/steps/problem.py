"""What is to be estimated, and the steps that its bounds and its precision allow."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctw.base.checks import check_positive
from jaxctw.base.tracing import is_traced
from jaxctw.base.types import Bounds, Interest, Parameters
from jaxctw.runtime.programs import Program
from jaxctw.simulate.fixed import named_as_fixed, partly_fixed
from jaxctw.simulate.parameters import flatten, flatten_bounds, inside
from jaxctw.simulate.readout import Readout
from jaxctw.simulate.simulator import Simulator

_TRACED_LENGTH = 1024  # any length shows the output's type
_UNTESTED_STEP = 3  # a factor of 20 in a log rate
_UNTESTED_SHARE = 0.25  # of a large θ
_MARGIN = 0.95  # automatic steps stop short of a bound, where a simulator may be degenerate

_RESOLVED = 512  # units of θ's last place in the shortest step, so rounding moves a point by 0.2%


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Region:
    """A value of θ, and the bounds around it. The vectors may be traced.

    Attributes:
        max_untested_step: the longest that is tried for a parameter with no clear effect so far.
    """

    theta: Float[Array, " d"]
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    max_untested_step: Any = dataclasses.field(default=np.inf, kw_only=True)

    @property
    def d(self) -> int:
        """The number of parameters."""
        return len(self.theta)

    def room(self) -> tuple[Array, Array]:
        """How far automatic steps may go below and above `theta`."""
        return _MARGIN * (self.theta - self.lower), _MARGIN * (self.upper - self.theta)

    def move(self, offsets: Float[Array, "... d"]) -> Float[Array, "... d"]:
        """Add offsets to θ. The clip keeps the simulator inside bounds even for flagged input."""
        theta, lower, upper = (
            jnp.broadcast_to(x, offsets.shape) for x in (self.theta, self.lower, self.upper)
        )
        return jnp.clip(jnp.nan_to_num(theta + offsets), lower, upper)

    def allows(self, below: Any, above: Any, steps: Any) -> Bool[Array, " d"]:
        """Mark where `theta` is valid, can reach `-below` and `+above`, and resolves `steps`."""
        precision = np.finfo(self.theta.dtype).eps
        slack = 2 * precision * (abs(self.theta) + steps)
        return (
            inside(self.theta, self.lower, self.upper)
            & (self.theta - below >= self.lower - slack)
            & (self.theta + above <= self.upper + slack)
            & (steps > 64 * precision * abs(self.theta))
            & (steps < np.inf)
        )


@dataclasses.dataclass(frozen=True)
class Problem(Region):
    """What to estimate, and with how much."""

    simulator: Simulator
    readout: Readout = Readout()
    depth: int = 0
    budget: int = 0
    path_length: int | None = None
    burn_in: int = 0

    def region(self, program: Program) -> Region:
        """Return θ and its bounds alone, so that a program which takes them serves any problem.

        Code outside JAX may never return from a far point, as when a log rate is raised by 10. So
        unless bounds say how far it may go, it is kept near θ.
        """
        xp = jnp if is_traced((self.theta, self.lower, self.upper)) else np
        is_kept_near = program.calls_host & xp.isinf(self.upper - self.lower)
        near = xp.maximum(abs(self.theta) * _UNTESTED_SHARE, _UNTESTED_STEP)
        longest = xp.where(is_kept_near, near, np.inf).astype(self.theta.dtype)
        return Region(self.theta, self.lower, self.upper, max_untested_step=longest)

    def output(self, length: int | None = None) -> jax.ShapeDtypeStruct:
        """The type of one path, as `(length, channels)`."""
        path = self.simulator.traced(length or self.path_length or _TRACED_LENGTH).outputs
        return jax.ShapeDtypeStruct((*path.shape, 1)[:2], path.dtype)

    def fixed_steps(self, step: Any, symbols_per_point: int, reach: tuple[Any, Any]) -> Any:
        """A user's step as a vector. `reach` is how many steps the points go down and up."""
        layout = self.simulator.layout
        steps = layout.flatten_like(step(symbols_per_point) if callable(step) else step, "step")
        check_positive(steps, "step")
        if is_traced((self.theta, self.lower, self.upper, steps, reach)):
            return steps
        for k in np.flatnonzero(~self.allows(0, 0, steps)):
            raise ValueError(
                f"step={steps[k]:g} is too small to change {layout.names[k]}={self.theta[k]:g} "
                f"accurately in {self.theta.dtype}. Use a larger step, or enable jax_enable_x64."
            )
        for k in np.flatnonzero(~self.allows(reach[0] * steps, reach[1] * steps, steps)):
            raise ValueError(
                f"step={steps[k]:g} takes {layout.names[k]}={self.theta[k]:g} outside its bounds "
                f"({self.lower[k]:g}, {self.upper[k]:g}). Use a smaller step, or leave it unset."
            )
        return steps


def pose(
    simulate: Callable[..., Any],
    theta: Parameters,
    bounds: Bounds,
    key: Array,
    kind: Callable[..., Simulator] = Simulator,
    fixed: Interest = None,
) -> Problem:
    """Check a simulator, its parameters and their bounds. Do so once in each call.

    Unless `fixed` is None, the problem leaves out the parameters that it names, and those whose
    bounds are equal. If that is all of them, it keeps them instead, between equal bounds.
    """
    vector, layout = flatten(theta)
    lower, upper = flatten_bounds(bounds, vector, layout, may_be_equal=fixed is not None)
    if fixed is not None:
        is_free = (lower < upper) & ~named_as_fixed(layout, fixed)
        if not is_free.any():
            lower = upper = vector
        elif not is_free.all():
            layout = partly_fixed(theta, is_free)
            vector, lower, upper = vector[is_free], lower[is_free], upper[is_free]
    return Problem(vector, lower, upper, kind(simulate, layout, key))


def check_step(step: Any) -> None:
    """Refuse a method's `step` that is plainly not positive, before there is a problem to solve."""
    if not callable(step):
        for leaf in jax.tree.leaves(step):
            check_positive(leaf, "step")


def feasible_steps(region: Region, wanted: Float[Array, " d"]) -> Float[Array, " d"]:
    """Shorten steps to the bounds. Keep both sides if that costs less than half the step."""
    below, above = region.room()
    near, far = jnp.minimum(below, above), jnp.maximum(below, above)
    steps = jnp.minimum(wanted, far)
    return jnp.where(near >= steps / 2, jnp.minimum(steps, near), steps)


def usable_steps(region: Region, wanted: Float[Array, " d"]) -> Float[Array, " d"]:
    """Feasible steps near those `wanted`, and long enough for θ's precision."""
    resolved = _RESOLVED * jnp.finfo(wanted.dtype).eps * jnp.abs(region.theta)
    return feasible_steps(region, rounded(jnp.maximum(wanted, resolved)))


def rounded(steps: Array) -> Array:
    """Keep five bits, so that rounding, which varies with the batch, seldom changes a step."""
    return jax.lax.reduce_precision(steps, jnp.finfo(steps.dtype).nexp, mantissa_bits=4)
