import collections
import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxctw.ctw.candidates import grow
from tests.oracles import leaf_of


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def grown(sample, path, size, depth, room):
    tree = grow(sample, size, depth, room)
    cells = tree.cells(path[:, None])[:, 0]
    counts = jax.numpy.bincount(cells // size, length=len(tree.leaves))
    return tree, cells, tree.node_counts(counts)


@pytest.mark.parametrize(("size", "depth", "room"), [(2, 40, 60), (3, 4, 25)])
@given(seed=st.integers(0, 10**6), skew=st.floats(0.3, 0.99))
def test_a_grown_tree_holds_the_frequent_contexts_and_finds_each_leaf(
    size, depth, room, seed, skew
):
    rng = np.random.default_rng(seed)
    sample, path = (rng.random((2, 500)) > skew) * rng.integers(1, size, (2, 500), np.int32)
    tree, cells, counts = jax.tree.map(np.asarray, grown(sample, path, size, depth, room))
    contexts, divided = {0: ()}, set()
    for node in np.flatnonzero(tree.splits < room):
        divided.add(contexts[node])
        contexts |= {1 + size * tree.splits[node] + a: (*contexts[node], a) for a in range(size)}

    ring = np.tile(sample[::-1], 2).tolist()
    visits = collections.Counter(tuple(ring[t : t + n]) for t in range(500) for n in range(depth))
    least = min(visits[context] for context in divided)
    assert divided == {context for context, count in visits.items() if count >= least}
    following = max((count for count in visits.values() if count < least), default=0)
    assert following < 500 / room or sum(n >= following for n in visits.values()) > room

    leaves = [context for context in contexts.values() if context not in divided]
    expected = [leaf_of(leaves, path[:t][::-1]) for t in range(depth, 500)]
    assert [contexts[node] for node in tree.leaves[cells // size]] == expected
    assert_array_equal(cells % size, path[depth:])
    for node, context in contexts.items():
        assert counts[node] == sum(leaf[: len(context)] == context for leaf in expected)
