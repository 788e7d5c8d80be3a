"""A state as named arrays, and back."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dilated_jax import InputError
from dilated_jax.kernels.intervals import Bounds, prepare
from dilated_jax.learners import stored


def state(seed):
    key = jax.random.key(seed)
    lower = jax.random.uniform(key, (1, 2, 2, 2)) / 2
    return {"key": key, "set": prepare(Bounds(lower, lower + 0.5)), "half": jnp.bfloat16(seed)}


@pytest.mark.parametrize("seeds", [3, [[1, 2, 3], [4, 5, 6]]])
def test_a_state_comes_back_from_a_file_under_any_batch_axes(seeds, tmp_path):
    tree = jax.jit(jax.vmap(jax.vmap(state)) if np.ndim(seeds) else state)(np.array(seeds))
    np.savez(tmp_path / "state.npz", **stored.save(tree))
    arrays, like = dict(np.load(tmp_path / "state.npz")), jax.eval_shape(lambda: tree)
    assert list(arrays) == ["half", "key", "set/lower", "set/upper"]
    back = stored.restore(like, arrays)
    chex.assert_trees_all_equal_dtypes(back, tree)
    chex.assert_trees_all_equal(*(jax.tree.map(stored.without_keys, x) for x in (back, tree)))


@pytest.mark.parametrize(
    ("sizes", "name"), [({"a": 2}, "b"), ({"a": 2, "b": 3}, "b"), ({"a": 2, "b": 2, "c": 2}, "c")]
)
def test_the_entry_that_does_not_fit_is_named(sizes, name):
    arrays = {key: np.ones(size) for key, size in sizes.items()}
    with pytest.raises(InputError, match=f"^{name} does not fit"):
        stored.restore({"a": np.ones(2), "b": np.ones(2)}, arrays)
