"""Holding a method, batched as `run` batches it, against its single runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dilated_jax.batching.lanes import from_lanes, to_lanes
from dilated_jax.batching.transform import vmap_last
from dilated_jax.checking.trial import PURE, Trial
from dilated_jax.errors import InputError
from dilated_jax.learners import Problem
from dilated_jax.simulation.compiler import compile_tuned

CLOSE = 1e-3  # of an array's largest entry
SHAKES = 16


class Agreement:
    """Both sides start each episode from the same states, so that rounding cannot grow."""

    def __init__(self, trial: Trial, method: str, single: Callable, problem: Problem) -> None:
        self.trial, self.method, self.single, self.problem = trial, method, single, problem
        self.batched: Any = None

    def compare(self, runs: list[tuple], shared: tuple = ()) -> None:
        """The method takes the problem, a run's own arguments, and the `shared` ones."""

        def single(run: tuple) -> Any:
            return self.single(self.problem, *run, *shared)

        arguments, name = (self.problem, runs, shared), self.trial.name(self.method)
        with self.trial.blamed(self.method):
            self.batched = self.batched or compile_tuned(jax.jit(self._as_in_run), *arguments)
            batch = self.batched(*arguments)
        for lane, (run, found) in enumerate(zip(runs, batch, strict=True)):
            expected = single(run)
            if (place := _difference(found, expected)) is None:
                continue
            if _difference(single(run), expected) is not None:
                raise InputError(f"{name} gives two results for the same arguments; {PURE}")
            # A tie or a nearly singular matrix may rightly come out either way.
            if any(
                _difference(single(_shaken(run, n)), expected) is not None for n in range(SHAKES)
            ):
                continue
            plain = _difference(jax.jit(self._by_vmap)(*arguments)[lane], expected) is None
            mend = (
                'that is a fault of dilated_jax, so please report it, and use batching="vmap"'
                if plain
                else "so does jax.vmap, so look at custom_vmap rules, callbacks and kinds of key"
            )
            raise InputError(f"{name} gives another result{place} in a batch than alone; {mend}")

    def _as_in_run(self, problem: Problem, runs: list[tuple], shared: tuple) -> list[Any]:
        def in_lanes(function: Callable) -> Callable:
            return lambda batch: from_lanes(vmap_last(function)(to_lanes(batch)))

        tabular = problem.states and problem.features is None
        return self._by_vmap(problem, runs, shared, in_lanes if tabular else jax.vmap)

    def _by_vmap(
        self, problem: Problem, runs: list[tuple], shared: tuple, vmap: Callable = jax.vmap
    ) -> list[Any]:
        method = getattr(self.trial, self.method)
        batch = jax.tree.map(lambda *x: jnp.stack(x), *runs)
        results = vmap(lambda run: method(problem, *run, *shared))(batch)
        return [jax.tree.map(lambda x, n=n: x[n], results) for n in range(len(runs))]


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
