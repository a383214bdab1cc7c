"""Sequences with long memory that a formula makes, so that any program can be run on them."""

import numpy as np


def sequence(kind: str, alphabet_size: int, n: int, seed: int, lag: int) -> np.ndarray:
    """`n` symbols, driven by a linear congruential generator.

    "renewal" spikes with a chance of its age over `lag`. "repeats" copies the symbol `lag` back,
    63 times in 64. "lagged" adds that symbol to the last one, 3 times in 4.
    """
    x: list[int] = []
    state, age = seed, 0
    for t in range(n):
        state = (1664525 * state + 1013904223) % 2**32
        r = state >> 16
        if kind == "renewal":
            symbol = int(r % lag < age)
            age = 0 if symbol else age + 1
        elif kind == "repeats":
            symbol = x[t - lag] if t >= lag and r % 64 else r >> 6
        else:
            symbol = x[t - 1] + x[t - lag] if t >= lag and r % 4 else r >> 2
        x.append(symbol % alphabet_size)
    return np.array(x, np.min_scalar_type(alphabet_size - 1))
