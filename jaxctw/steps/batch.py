"""Simulate a batch of paths near θ. This is the only program that holds a user's code."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxctw.runtime.compiling import Effort
from jaxctw.runtime.devices import paths_at_once
from jaxctw.runtime.programs import Program
from jaxctw.simulate.readout import Readout
from jaxctw.steps.problem import Region

_FACTORIZATIONS = {"cholesky", "eig", "eigh", "lu", "qr", "svd"}
_LARGE = 2**19  # steps; only budgets that repay seconds of compiling have larger batches


@dataclasses.dataclass(frozen=True)
class Batch:
    """Paths that are simulated together.

    Attributes:
        paths: how many there are.
        length: the length of one simulator call.
        burn_in: steps at the start that no estimate reads.
        keeps_start: whether those are returned all the same.
    """

    paths: int
    length: int
    burn_in: int = 0
    keeps_start: bool = False

    @property
    def steps(self) -> int:
        """The number of time steps in all the paths."""
        return self.paths * self.length

    def times(self, count: int) -> "Batch":
        """Return the batch that holds so many of these."""
        return dataclasses.replace(self, paths=count * self.paths)

    @property
    def effort(self) -> Effort:
        """The compiler's effort that work on such batches repays."""
        return Effort.FULL if self.steps > _LARGE else Effort.QUICK


class Request(NamedTuple):
    """Where to simulate: each of the `streams[k]` at each of the `offsets[k]` from θ.

    Paths of one stream share their random numbers. They come back in the order of row, offset and
    stream. With one of each in a row, the middle axis of `offsets` and the last of `streams` can
    go. If the simulator has several `designs`, each row names its own by its number.
    """

    offsets: Float[Array, "rows members d"]
    streams: Int[Array, "rows width"]
    designs: Int[Array, " rows"] | None = None


class Drawn(NamedTuple):
    """A batch of paths as a method gets them.

    Attributes:
        paths: the paths, as `Readout` gives them.
        valid: whether each is.
        offsets: the offsets from θ, at which they were made. They have the shape of the request's.
        designs: the request's.
    """

    paths: Array
    valid: Bool[Array, " paths"]
    offsets: Array
    designs: Array | None = None


def simulate_batch(
    program: Program, readout: Readout, batch: Batch, arrays: Any, request: Request
) -> Drawn:
    """Simulate a round's paths. `arrays` are the program's constants, the region and the key."""
    constants, region, key = arrays
    paths, valid = read_out(readout, batch, raw_paths(program, constants, region, key, request))
    origin = jnp.broadcast_to(region.theta, request.offsets.shape)
    return Drawn(paths, valid, region.move(request.offsets) - origin, request.designs)


def read_out(readout: Readout, batch: Batch, paths: Array) -> tuple[Array, Bool[Array, " paths"]]:
    """Convert paths `(channels, time, paths)` to what a method reads, and mark the valid ones."""
    paths, valid = readout(paths, batch.burn_in)
    return paths if batch.keeps_start else paths[:, batch.burn_in :], valid


def raw_paths(
    program: Program, constants: list[Any], region: Region, key: Array, request: Request
) -> Array:
    """Simulate paths `(channels, time, paths)`, and leave them as the simulator returns them.

    Nested maps share the work on a key between points, and the work on a point between keys.
    Where there is little to share, one flat map vectorizes about twice as well.
    """

    def path(key: Array, point: Array, design: Array | None = None) -> Array:
        (values,) = program(constants, design, key, point)
        return values.reshape(len(values), -1).T

    rows = len(request.streams)
    points = region.move(request.offsets.reshape(rows, -1, region.d))
    streams = request.streams.ravel().astype(jnp.uint32)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, streams).reshape(rows, -1)
    shape = rows, points.shape[1], keys.shape[1]
    each_key = jnp.broadcast_to(keys[:, None], shape).ravel()
    each_point = jnp.broadcast_to(points[:, :, None], (*shape, region.d)).reshape(-1, region.d)

    fitting = min(paths_at_once(program.peak_bytes), program.widest)
    if len(each_key) > fitting:
        each = each_key, each_point, request.designs
        paths = jax.lax.map(lambda x: path(*x), each, batch_size=fitting)
        return jnp.moveaxis(paths, 0, 2)
    shares_keys, shares_points = shape[1] > 1, shape[2] > 1
    if not (shares_keys or (shares_points and _has_costly_set_up(program))):
        return jax.vmap(path, out_axes=2)(each_key, each_point, request.designs)
    over_keys = jax.vmap(path, (0, None), 2)
    over_points = jax.vmap(over_keys, (None, 0), 2)
    return jax.lax.collapse(jax.vmap(over_points, out_axes=2)(keys, points), 2)


def _has_costly_set_up(program: Program) -> bool:
    """Whether it computes more numbers from the point alone than a path has steps."""
    jaxpr = program.closed.jaxpr
    reads: list[set[str]] = [*(set() for _ in jaxpr.invars[:-2]), {"key"}, {"point"}]
    return _set_up_size(jaxpr, reads) >= program.closed.out_avals[0].shape[0]


def _set_up_size(jaxpr: Any, reads: list[set[str]]) -> int:
    """How many numbers a program computes from the point alone. `reads` labels its inputs."""
    sources = {id(variable): read for variable, read in zip(jaxpr.invars, reads, strict=True)}
    size = 0
    for equation in jaxpr.eqns:
        inputs = [sources.get(id(variable), set()) for variable in equation.invars]
        read = set().union(*inputs)
        sources |= {id(variable): read for variable in equation.outvars}
        if equation.primitive.name == "jit":
            size += _set_up_size(equation.params["jaxpr"].jaxpr, inputs)
        elif read == {"point"} and equation.primitive.name in _FACTORIZATIONS:
            size += 2**31  # never repeat these for each path: see `unbatched_on_cpu`
        elif read == {"point"}:
            size += sum(variable.aval.size for variable in equation.outvars)
    return size
