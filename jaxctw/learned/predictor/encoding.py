"""From a simulator's output, in any units, to numbers of order one that a predictor can read.

The encoding is fitted once, to paths at θ, and then held fixed. A fixed one-to-one change of
variables leaves the Fisher information as it is.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.records import static_field
from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.predictor.marginal import ATOMS, Marginal, fit_marginals
from jaxctw.runtime.workarounds import unbatched_on_cpu

_CODE_WIDTH = 16  # larger alphabets share this many random signs
_RAREST = 0.15  # the least standard deviation of a symbol's code, so that a rare one stays small
_ORDER = 4  # of the linear autoregression
_SAMPLE = 2**14  # values that the marginal law is read from
_FINEST = 1e-3  # the narrowest cell of a real value, in innovations


class Cells(NamedTuple):
    """The interval that each value stands for, in innovations, and which atom it is.

    Attributes:
        middle: of the interval.
        width: of the interval.
        open_below: whether it has no lower end, as for a count of 0.
        atom: the atom's number, or -1.
    """

    middle: Float[Array, "C time paths"]
    width: Float[Array, "C time paths"]
    open_below: Bool[Array, "C time paths"]
    atom: Int[Array, "C time paths"]


class Encoded(NamedTuple):
    """Paths as the predictor reads them.

    Attributes:
        values: of zero mean and unit variance at θ.
        innovations: what a linear autoregression leaves of them, of unit variance.
        targets: what is predicted: symbols, or the cells of counts and real values.
    """

    values: Float[Array, "V time paths"]
    innovations: Float[Array, "V time paths"]
    targets: Cells | Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Encoding:
    """A fitted encoding.

    Attributes:
        marginal: each channel's map. None for symbols, which get a code each.
        mean: of the mapped values, or of the codes.
        deviation: the same.
        whitening: from the present and recent values to the innovations.
        log_odds: of each symbol against symbol 0, or of each atom. Training that must first find
            these is unstable.
        alphabet_size: 0 for counts and real values.
        channels: how many there are.
    """

    marginal: Marginal | None
    mean: Float[Array, " V"]
    deviation: Float[Array, " V"]
    whitening: Float[Array, "V lags*V"]
    log_odds: Float[Array, "C outcomes"]
    alphabet_size: int = static_field()
    channels: int = static_field()

    def __call__(self, paths: Array) -> Encoded:
        """Encode paths `(channels, time, paths)`."""
        values = self.standardized(paths)
        innovations = einsum("vk,ktb->vtb", self.whitening, _with_lags(values))
        if self.marginal is None:
            return Encoded(values, innovations, paths.astype(jnp.int32))
        return Encoded(
            values, innovations, self._cells(self.marginal, as_float(paths), innovations)
        )

    def standardized(self, paths: Array) -> Float[Array, "V time paths"]:
        """The `values` alone."""
        raw = _unscaled(paths, self.marginal, self.alphabet_size)
        return (raw - _columns(self.mean)) / _columns(self.deviation)

    def _cells(self, marginal: Marginal, paths: Array, innovations: Array) -> Cells:
        resolution, lowest = _columns(marginal.resolution), _columns(marginal.lowest)
        gain = _columns(jnp.diag(self.whitening[:, -len(self.mean) :]) / self.deviation)
        here, below, above = (marginal(paths + side * resolution) for side in (0, -0.5, 0.5))
        atom = jnp.full(paths.shape, -1, jnp.int8)
        for number in range(ATOMS):
            atom = jnp.where(paths == _columns(marginal.atoms[:, number]), number, atom)
        return Cells(
            innovations + gain * ((below + above) / 2 - here),
            jnp.maximum(gain * (above - below), _FINEST),
            paths <= lowest,
            atom,
        )


def fit_encoding(paths: Array, alphabet_size: int) -> Encoding:
    """Fit to paths `(channels, time, paths)` at θ."""
    marginal = None
    if not alphabet_size:
        flat = paths.reshape(len(paths), -1)
        marginal = fit_marginals(as_float(flat[:, :: flat.shape[1] // _SAMPLE | 1]))
    raw = _unscaled(paths, marginal, alphabet_size)
    mean, deviation = raw.mean((1, 2)), raw.std((1, 2))
    if alphabet_size:
        deviation = jnp.maximum(deviation, _RAREST)
    deviation = jnp.where(deviation > 0, deviation, 1)
    lagged = _with_lags((raw - _columns(mean)) / _columns(deviation))[:, _ORDER:]
    covariance = einsum("itb,jtb->ij", lagged, lagged) / lagged[0].size
    whitening = unbatched_on_cpu(_whitening)(covariance)[-len(raw) :]
    symbols = np.arange(alphabet_size)[None, :, None, None]
    counts = as_float(jnp.sum(paths[:, None] == symbols, (2, 3))) + 0.5
    log_odds = jnp.log(counts[:, 1:] / counts[:, :1]) if marginal is None else marginal.log_odds
    return Encoding(marginal, mean, deviation, whitening, log_odds, alphabet_size, len(paths))


def _whitening(covariance: Array) -> Array:
    """Row `i` takes variable `i` to its residual on those before it, of unit variance."""
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    ridge = 4e-6 * len(covariance)  # float32 rounding must not leave a negative eigenvalue
    factor = jnp.linalg.cholesky(covariance + ridge * identity)
    return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)


def _unscaled(paths: Array, marginal: Marginal | None, alphabet_size: int) -> Array:
    if marginal is not None:
        return marginal(as_float(paths))
    if alphabet_size <= _CODE_WIDTH + 1:
        codes = as_float(paths[:, None] == np.arange(1, alphabet_size)[None, :, None, None])
    else:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_CODE_WIDTH, alphabet_size))
        codes = jnp.moveaxis(as_float(signs)[:, paths.astype(jnp.int32)], 0, 1)
    return codes.reshape(-1, *paths.shape[1:])


def _with_lags(values: Array) -> Array:
    """The values `_ORDER` steps back, and so on to the present ones, stacked."""
    padded = jnp.pad(values, ((0, 0), (_ORDER, 0), (0, 0)))
    return jnp.concatenate([padded[:, i : i + values.shape[1]] for i in range(_ORDER + 1)])


def _columns(vector: Array) -> Array:
    return vector[:, None, None]
