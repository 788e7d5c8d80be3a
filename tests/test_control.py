import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dilated_jax.batching.control import when_due


def step(due, table, own, shared):
    return when_due(due, lambda s, x: {"t": s["t"] * x + shared.sum()}, {"t": table}, own)["t"]


@pytest.mark.parametrize("axes", [(0, 0, 0), (0, None, 0), (None, 0, None), (0, None, None)])
@pytest.mark.parametrize("size", [1, 24])
def test_only_the_runs_that_are_due_change(axes, size):
    """Up to three of 24 take turns, and more change as one batch."""
    rng, shared = np.random.default_rng(0), jnp.arange(3.0)
    batched = jax.jit(jax.vmap(step, (*axes, None)))
    for count in (0, 1, 3, 4, 24):
        arrays = rng.permutation(size) < count, *rng.integers(1, 9, (2, size, 5)).astype("f")
        given = [x if axis == 0 else x[0] for x, axis in zip(arrays, axes, strict=True)]
        due, table, own = given
        expected = np.where(due[..., None], table * own + 3, table)
        assert (batched(*given, shared) == expected).all()


def test_nested_batches_and_a_run_alone_agree():
    due, table = np.eye(3, dtype=bool), np.arange(18, dtype="f").reshape(3, 3, 2)
    nested = jax.vmap(jax.vmap(lambda d, t: step(d, t, t, t)))(due, table)
    for run in np.ndindex(3, 3):
        assert (nested[run] == step(due[run], *[table[run]] * 3)).all()
    assert ((nested != table).any(-1) == due).all()
