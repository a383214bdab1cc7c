import jax
import jax.numpy as jnp
import numpy as np

from jaxctw.runtime.workarounds import materialized


def test_a_stored_array_is_unchanged_and_computed_once():
    def neighbours(x):
        odd = materialized(x ^ 0x5A5A)
        return odd[2:] + odd[1:-1] + odd[:-2]

    x = np.arange(1000, dtype=np.int32)
    compiled = jax.jit(neighbours).lower(x).compile()
    np.testing.assert_array_equal(compiled(x), np.convolve(x ^ 0x5A5A, [1, 1, 1], "valid"))
    assert compiled.as_text().count(" xor(") == 1
    # Fused, the three slices would be read from the argument, with no array in between.
    assert compiled.memory_analysis().temp_size_in_bytes >= x.nbytes
    assert materialized(jnp.zeros((0, 3))).shape == (0, 3)
