"""The checked arguments of `fisher_information`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctw.base.checks import check_positive
from jaxctw.base.records import static_field
from jaxctw.base.tracing import is_traced
from jaxctw.base.types import Bounds, Parameters
from jaxctw.simulate.parameters import flatten, flatten_bounds, inside
from jaxctw.simulate.protocol import Simulate
from jaxctw.simulate.simulator import Simulator

_TRACED_LENGTH = 1024  # any length shows the output's type
_MARGIN = 0.95  # automatic steps stop short of a bound, where a simulator may be degenerate


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Region:
    """A value of θ, and the bounds around it. The vectors may be traced."""

    theta: Float[Array, " d"]
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]

    @property
    def d(self) -> int:
        """The number of parameters."""
        return len(self.theta)

    def room(self) -> tuple[Array, Array]:
        """How far automatic steps may go below and above `theta`."""
        return _MARGIN * (self.theta - self.lower), _MARGIN * (self.upper - self.theta)

    def move(self, offsets: Float[Array, "... d"]) -> Float[Array, "... d"]:
        """`theta + offsets`. The clip keeps the simulator inside bounds even for flagged input."""
        theta, lower, upper = (
            jnp.broadcast_to(x, offsets.shape) for x in (self.theta, self.lower, self.upper)
        )
        return jnp.clip(jnp.nan_to_num(theta + offsets), lower, upper)

    def allows(self, below: Any, above: Any, steps: Any) -> Bool[Array, " d"]:
        """Where `theta` is valid, can reach `-below` and `+above`, and resolves `steps`."""
        precision = np.finfo(self.theta.dtype).eps
        slack = 2 * precision * (abs(self.theta) + steps)
        return (
            inside(self.theta, self.lower, self.upper)
            & (self.theta - below >= self.lower - slack)
            & (self.theta + above <= self.upper + slack)
            & (steps > 64 * precision * abs(self.theta))
            & (steps < np.inf)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem(Region):
    """What to estimate, and with how much."""

    simulator: Simulator = static_field()
    depth: int = static_field(0)
    budget: int = static_field(0)
    path_length: int | None = static_field(None)
    burn_in: int = static_field(0)

    @property
    def region(self) -> Region:
        """Without the simulator and the sizes, so that a program which takes it serves any."""
        return Region(self.theta, self.lower, self.upper)

    def output(self, key: Array) -> jax.ShapeDtypeStruct:
        """The type of one path, as `(length, channels)`."""
        path = self.simulator.output(key, self.theta, self.path_length or _TRACED_LENGTH)
        return jax.ShapeDtypeStruct((*path.shape, 1)[:2], path.dtype)

    def fixed_steps(self, step: Any, symbols_per_point: int, reach: tuple[Any, Any]) -> Any:
        """A user's step as a vector. `reach` is how many steps the points go down and up."""
        layout = self.simulator.layout
        steps = layout.flatten_like(step(symbols_per_point) if callable(step) else step, "step")
        check_positive(steps, "step")
        if is_traced((self, steps, reach)):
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


def pose(simulate: Simulate, theta: Parameters, bounds: Bounds) -> Problem:
    """Check a simulator, its parameters and their bounds. Do so once in each call."""
    vector, layout = flatten(theta)
    return Problem(vector, *flatten_bounds(bounds, vector, layout), Simulator(simulate, layout, 0))


def check_step(step: Any) -> None:
    """Refuse a method's `step` that is plainly not positive, before there is a problem to solve."""
    if not callable(step):
        for leaf in jax.tree.leaves(step):
            check_positive(leaf, "step")
