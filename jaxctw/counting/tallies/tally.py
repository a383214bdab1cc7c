"""Simulate and count a block at a time, so that memory does not grow with the budget."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import carry_like, is_plain_call, is_traced
from jaxctw.counting.tallies import histograms
from jaxctw.counting.tallies.histograms import Histograms
from jaxctw.counting.tallies.schedule import Schedule
from jaxctw.data.symbols import is_symbol
from jaxctw.runtime.compiling import optimized_jit
from jaxctw.runtime.devices import on_cpu
from jaxctw.runtime.loops import advance, repeat
from jaxctw.runtime.memory import paths_at_once
from jaxctw.simulate.host import HostSimulator
from jaxctw.simulate.simulator import Simulator

# Symbols in flight. Results do not depend on it. A plain call can stop between two blocks, so
# those of a CPU take milliseconds, and those of a simulator in Python a fraction of a second.
_HOST_BLOCK, _CPU_BLOCK, _ACCELERATOR_BLOCK = 2**17, 2**20, 2**26


def tally(
    simulator: Simulator,
    schedule: Schedule,
    points: Float[Array, "K S d"],
    key: Array,
    stream: Array | int = 0,
    repeats: Array | int = 1,
    most_repeats: int = 0,
) -> Histograms:
    """Run `schedule` at every point, `repeats` times over. The points of a row share keys.

    Calls with different `stream`s are independent. If `most_repeats` of them would still be
    one short block, they run as one program, which spares a plain call most of its overhead.
    """
    chex.assert_rank(points, 3)
    count = points.shape[0] * points.shape[1]
    size = block_size(simulator, key, points, schedule.length)
    width, symbols = block_width(schedule, count, size), count * schedule.symbols
    if 0 < most_repeats * symbols <= size and is_plain_call((points, key)):
        counts = _at_once(simulator, schedule, points, key, stream, repeats)
        advance(int(repeats) * symbols)
        return counts

    def step(block: Array, counts: Histograms) -> Histograms:
        paths = _simulate(simulator, schedule, width, points, key, stream, block)
        return _add_block(counts, paths, block, schedule)

    zeros = np.zeros if is_plain_call((points, key)) else jnp.zeros
    start = jax.tree.map(
        lambda x: zeros(x.shape, x.dtype), histograms.empty(schedule, count, width)
    )
    blocks = schedule.paths // width * repeats
    if is_traced(blocks):
        return jax.lax.fori_loop(0, blocks, step, carry_like(start, points, key))
    work = count * width * schedule.length
    return repeat(step, start, int(blocks), reads=(points, key), work=work)


def block_width(schedule: Schedule, points: int, size: int) -> int:
    """How many paths one block has at every point. It divides their number, so none is wasted."""
    wanted = size / (points * schedule.length)
    least = histograms.sample_shape(schedule)[1] if schedule.contexts.room else 1
    small = [n for n in range(1, math.isqrt(schedule.paths) + 1) if schedule.paths % n == 0]
    widths = [n for n in small + [schedule.paths // n for n in small] if n >= least]
    return min(widths, key=lambda n: (max(n / wanted, 2), abs(math.log(n / wanted))))


_add_block = optimized_jit(static_argnums=3, donate_first=True)(histograms.add_block)
_at_once = optimized_jit(static_argnums=(0, 1), quick=True)(tally)


def block_size(simulator: Simulator, key: Array, points: Array, length: int) -> int:
    """The symbols in flight: as many as suit the device, if the simulator's own memory allows."""
    size = _CPU_BLOCK if on_cpu() else _ACCELERATOR_BLOCK
    if isinstance(simulator.simulate, HostSimulator) and simulator.simulate.executor is None:
        size = _HOST_BLOCK
    return min(size, length * paths_at_once(simulator.path_bytes(key, points, length)))


@optimized_jit(static_argnums=(0, 1, 2))
def _simulate(
    simulator: Simulator,
    schedule: Schedule,
    width: int,
    points: Array,
    key: Array,
    stream: Array | int,
    block: Array,
) -> Array:
    """Paths side by side, with `A` for what is not a symbol. A key follows from its index."""
    rows, size = len(points), simulator.alphabet_size
    index = (block * width + jnp.arange(width))[None, :] * rows + jnp.arange(rows)[:, None]
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, stream), index.ravel())
    paths = simulator.batch(keys.reshape(rows, width), points, schedule.length)
    narrow = histograms.symbol_dtype(size)
    return jnp.where(is_symbol(paths, size), paths.astype(narrow), np.array(size, narrow))
