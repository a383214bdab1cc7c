"""The fixed recursions that carry a path's past. A layer has four kinds.

Running means hold linear memory. Sums that are clipped act like the filter of a chain with two
hidden states. Gated means hold the time since an event, or the mean of one channel while another is
high, as a learner's values do. A filter over a grid of levels follows a signal that jumps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import as_float, einsum

UNITS, LEVELS = 10, 14
"""Clipped sums, and randomly gated means, in a layer; and the levels of its filter."""

_SCALES = 4  # of the running means of each signal
_CONDITIONAL = 8  # means of each of two channels, while the other is high or low, at two rates
_JUMPS = 0.1, 0.03, 0.2  # about the chance of one in each step, in the filter of each layer
_OUTLIER = 1e-3  # the least likelihood of a level, so that no reading empties the filter


class Wiring(NamedTuple):
    """The weights of one layer.

    Attributes:
        inputs: the weights from the signals to the means, the sums, the gated means, and the gates.
        rates: the rates of the running means.
        drifts: the drifts of the sums.
        openness: the logit of each gate, when the signals are zero.
        jump: the filter's chance of one.
        mixing: the weights from all that the layer knows to the arguments of its nonlinear units.
        shifts: the shifts of those arguments.
    """

    inputs: Float[Array, "signals inputs"]
    rates: Float[Array, "means 1"]
    drifts: Float[Array, "sums 1"]
    openness: Float[Array, "gated 1"]
    jump: Float[Array, ""]
    mixing: Float[Array, "known curves"]
    shifts: Float[Array, "curves 1 1"]


def unit_counts(signals: int, levels: int) -> dict[str, int]:
    """Count a layer's units of each kind. Its signals end with one or two channels' `levels`."""
    return {
        "running means": signals * _SCALES,
        "clipped sums": UNITS,
        "gated means": UNITS,
        "conditional means": _CONDITIONAL * (levels - 1),
        "filter": LEVELS,
        "nonlinear units": 2 * UNITS,
        "bumps in the prediction": UNITS,
    }


def unit_count(signals: int, levels: int) -> int:
    """Count a layer's units of all kinds."""
    return sum(unit_counts(signals, levels).values())


def state_count(signals: int, levels: int) -> int:
    """Count the units that the recursions carry from one step to the next."""
    return unit_count(signals, levels) - 3 * UNITS


def wire(layers: int, signals: int, levels: int, others: int, longest: float) -> Wiring:
    """The weights of all layers, drawn from a fixed seed.

    The nonlinear units also read so many `others`, which end with predictions. `longest` is the
    slowest time scale, in steps.
    """
    rng, identity, longest = np.random.default_rng(0), np.eye(signals), max(longest, 2)
    conditional = np.arange(_CONDITIONAL * (levels - 1))
    sign, channel, slowness = (-1) ** conditional, conditional // 2 % 2, conditional // 4

    def sparse(rows: int, columns: int, count: int) -> np.ndarray:
        """Normal weights, of which each column has so many."""
        chosen = rng.permuted(np.tile(np.arange(rows)[:, None] < count, columns), axis=0)
        return chosen * rng.normal(size=chosen.shape) / count**0.5

    def of_layer(layer: int) -> Wiring:
        # Most sums read the first signal, and the last three read the next ones.
        sum_sizes = rng.permutation(np.geomspace(0.08, 0.8, UNITS))
        to_sums = identity[:, np.maximum(np.arange(UNITS) - UNITS + 4, 0) % signals] * sum_sizes
        # Random gated means, and then the mean of each level while the other is high or low.
        to_gated = [sparse(signals, UNITS, 2), identity[:, -1 - channel]]
        to_gates = [2 * sparse(signals, UNITS, 2), 2 * identity[:, channel - 2] * sign]
        closedness = np.log(np.geomspace(1, longest, UNITS)), 1.5 * (1 + slowness + layer / 2)
        mixing = sparse(state_count(signals, levels) + others, 2 * UNITS, 3)
        mixing[-2:] += sparse(2, 2 * UNITS, 1) / 2
        weights: dict[str, Any] = {
            "inputs": np.hstack([identity.repeat(_SCALES, 1), to_sums, *to_gated, *to_gates]),
            "rates": np.tile(1 / np.geomspace(2, longest, _SCALES), signals)[:, None],
            "drifts": (rng.uniform(-0.6, 0.6, UNITS) * sum_sizes)[:, None],
            "openness": -np.concatenate(closedness)[:, None],
            "jump": _JUMPS[layer],
            "mixing": mixing,
            "shifts": rng.normal(size=(2 * UNITS, 1, 1)),
        }
        return Wiring(**weights)

    return jax.tree.map(lambda *x: as_float(np.stack(x)), *map(of_layer, range(layers)))


def run(
    wires: Wiring, first: Float[Array, "states paths"], signals: Array, likelihoods: Array
) -> tuple[Float[Array, "states paths"], Float[Array, "states time paths"]]:
    """Run one layer over a path. Return its last states, and those before each step."""
    ends = np.cumsum([len(wires.rates), len(wires.drifts), len(wires.openness)])

    def step(state: Array, now: list[Array]) -> tuple[Array, Array]:
        means, sums, gated, belief = jnp.split(state, ends)
        to_means, to_sums, to_gated, gates = jnp.split(
            einsum("kl,kn->ln", wires.inputs, now[0]), ends
        )
        belief = (belief + wires.jump / LEVELS) * (now[1] + _OUTLIER)
        parts = [
            means + wires.rates * (to_means - means),
            (sums + to_sums - wires.drifts).clip(-1, 1),
            gated + jax.nn.sigmoid(gates + wires.openness) * (to_gated - gated),
            belief / einsum("kl,ln->kn", jnp.ones((1, LEVELS), belief.dtype), belief),
        ]
        return jnp.concatenate(parts), state

    inputs = [x.swapaxes(0, 1) for x in (signals, likelihoods)]
    last, held = jax.lax.scan(step, first, inputs, unroll=signals.shape[1] == 1)
    return last, held.swapaxes(0, 1)
