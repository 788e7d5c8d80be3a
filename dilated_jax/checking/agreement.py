"""Holding a method, batched as `run` batches it, against its single runs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dilated_jax.batching.lanes import from_lanes, to_lanes
from dilated_jax.batching.transform import vmap_last
from dilated_jax.checking.player import PURE, CheckedPlayer
from dilated_jax.errors import InputError
from dilated_jax.simulation.compiler import compile_tuned

CLOSE = 1e-3  # of an array's largest entry
SHAKES = 16


class Agreement:
    """Of a method, as `function(shared, *run)`. Both sides start alike, so rounding cannot grow."""

    def __init__(self, player: CheckedPlayer, function: Callable[..., Any], in_lanes: bool) -> None:
        self.player, self.function, self.single = player, function, jax.jit(function)
        self.name = player.name(function.__name__)
        self.as_in_run = functools.partial(self._batch, _vmap_in_lanes if in_lanes else jax.vmap)
        self.compiled: Any = None

    def compare(self, shared: Any, runs: list[tuple], results: list[Any]) -> None:
        """The `results` are those that the `runs` had in their episodes."""
        with self.player.error_context(self.function.__name__):
            self.compiled = self.compiled or compile_tuned(jax.jit(self.as_in_run), shared, runs)
            batch = self.compiled(shared, runs)
        for lane, found in enumerate(batch):
            if _difference(found, results[lane]) is not None:
                self._explain(shared, runs, lane, found)

    def _explain(self, shared: Any, runs: list[tuple], lane: int, found: Any) -> None:
        def differs(run: tuple) -> bool:
            return _difference(self.single(shared, *run), expected) is not None

        expected = self.single(shared, *runs[lane])
        if differs(runs[lane]):
            raise InputError(f"{self.name} gives two results for the same arguments; {PURE}")
        # A tie or a nearly singular matrix may rightly come out either way.
        place = _difference(found, expected)
        if place is None or any(differs(_shaken(runs[lane], n)) for n in range(SHAKES)):
            return
        plain = jax.jit(functools.partial(self._batch, jax.vmap))(shared, runs)[lane]
        mend = (
            'that is a fault of dilated_jax, so please report it, and use batching="vmap"'
            if _difference(plain, expected) is None
            else "so does jax.vmap, so look at custom_vmap rules, callbacks and kinds of key"
        )
        raise InputError(f"{self.name} gives another result{place} in a batch than alone; {mend}")

    def _batch(self, vmap: Callable, shared: Any, runs: list[tuple]) -> list[Any]:
        batch = jax.tree.map(lambda *x: jnp.stack(x), *runs)
        results = vmap(lambda run: self.function(shared, *run))(batch)
        return [jax.tree.map(lambda x, n=n: x[n], results) for n in range(len(runs))]


def _vmap_in_lanes(function: Callable) -> Callable:
    return lambda batch: from_lanes(vmap_last(function)(to_lanes(batch)))


def _difference(found: Any, expected: Any) -> str | None:
    """The path of the first array that differs by more than rounding."""
    pairs = zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True)
    for (path, one), other in pairs:
        if jnp.issubdtype(one.dtype, jax.dtypes.prng_key):
            one, other = jax.random.key_data(one), jax.random.key_data(other)
        inexact = jnp.issubdtype(one.dtype, jnp.inexact)
        share = max(CLOSE, 8 * float(jnp.finfo(one.dtype).eps)) if inexact else 0
        one, other = np.asarray(one).astype(complex), np.asarray(other).astype(complex)
        scale = np.abs(other[np.isfinite(other)]).max(initial=CLOSE * 10)
        if not np.allclose(one, other, 0, share * scale, equal_nan=True):
            return f" in state{jax.tree_util.keystr(path)}" if path else ""
    return None


def _shaken(run: tuple, seed: int) -> tuple:
    """With the last bits of every float changed."""
    rng = np.random.default_rng(seed)

    def shake(x: Any) -> Any:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        factors = 1 + float(jnp.finfo(x.dtype).eps) * rng.integers(-4, 5, x.shape)
        return np.asarray(np.asarray(x) * factors).astype(x.dtype)

    return jax.tree.map(shake, run)
