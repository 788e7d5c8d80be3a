import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dilated_jax.kernels.ranking import MOST_KEYED, _merge_exchange, best_states


def test_the_network_sorts_at_every_size():
    """Up to 12 it is tried on every column of 0s and 1s, which proves it."""
    rng = np.random.default_rng(0)
    for size in range(2, MOST_KEYED + 1):
        binary = np.array(list(itertools.product([0, 1], repeat=min(size, 12)))).T
        keys = columns = binary if size <= 12 else rng.random((size, 50))
        for partners in _merge_exchange(size):
            comes_first, pair = (np.arange(size) < partners)[:, None], (keys, keys[partners])
            keys = np.where(comes_first, np.maximum(*pair), np.minimum(*pair))
        assert_array_equal(keys, -np.sort(-columns, 0))


@pytest.mark.parametrize(("states", "count"), [(1, 1), (10, 6), (21, 21), (21, 6), (130, 3)])
def test_the_best_states_are_distinct_and_in_order(states, count):
    columns = np.random.default_rng(0).integers(-4, 5, (states, 40)).astype(np.float32) / 4
    order, ranked = map(np.array, jax.jit(best_states, static_argnums=1)(columns, count))
    assert_array_equal(np.take_along_axis(columns, order, 0), ranked)
    assert_array_equal(ranked, -np.sort(-columns, 0)[:count])
    assert all(len(set(column)) == count for column in order.T)
