"""Drawing from finite distributions with given uniform numbers."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int

from dilated_jax.batching.lanes import materialize


def flat_index(table: Array, *indices: ArrayLike) -> Array:
    """`indices` as one, for the table with those axes merged."""
    flat = jnp.uint32(0)
    for size, index in zip(table.shape, indices, strict=False):
        flat = flat * size + jnp.asarray(index).astype(jnp.uint32)
    return flat


def lookup(table: Array, *indices: ArrayLike) -> Array:
    """`table[indices]` for indices known to be in range."""
    flat = flat_index(table, *indices)
    return table.reshape(-1, *table.shape[len(indices) :]).at[flat].get(mode="promise_in_bounds")


def cumulative_table(probabilities: Float[np.ndarray, "*rows S"]) -> Float[np.ndarray, "*rows S"]:
    """Cumulative sums for `search`. They reach exactly 1 at the last possible outcome."""
    sums = np.cumsum(probabilities, axis=-1)
    return sums / sums[..., -1:]


def search(
    cumulative: Float[Array, "*rows S"], row: tuple[Array | int, ...], uniform: Float[Array, "*n"]
) -> Int[Array, "*n"]:
    """Draw from `cumulative[row]` by bisection."""
    size = cumulative.shape[-1]
    outcome, uniform = jnp.zeros(uniform.shape, jnp.int32), uniform.astype(cumulative.dtype)
    for bit in reversed(range((size - 1).bit_length())):
        probe = jnp.minimum(outcome + 2**bit, size)
        outcome = materialize(
            jnp.where(lookup(cumulative, *row, probe - 1) <= uniform, probe, outcome)
        )
    return outcome


def choose(
    probabilities: Float[Array, "A *n"] | Sequence[Array], uniform: Float[Array, "*n"]
) -> Int[Array, "*n"]:
    """Draw along the first axis. Rounding never selects an outcome of probability zero."""
    outcome, before = jnp.zeros(uniform.shape, jnp.int32), jnp.zeros_like(probabilities[0])
    uniform = uniform.astype(before.dtype)
    for index in range(1, len(probabilities)):
        before += probabilities[index - 1]
        outcome = jnp.where((before <= uniform) & (probabilities[index] > 0), index, outcome)
    return outcome


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseRows:
    """Distributions laid end to end, with only their possible outcomes."""

    bounds: Int[Array, "*rows 2"]  # each row's first and last entry
    before: Float[Array, "E"]  # the chance of the row's earlier entries
    outcomes: Int[Array, "E"]
    bits: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def laid_out(
        cls, lengths: np.ndarray, chances: np.ndarray, outcomes: np.ndarray, room: int
    ) -> "SparseRows":
        shape, lengths = lengths.shape, lengths.ravel()
        first, before = np.cumsum(lengths) - lengths, np.cumsum(chances) - chances
        before -= np.repeat(before[first], lengths)
        bounds = np.stack([first, first + lengths - 1], -1).astype(np.int32).reshape(*shape, 2)
        padded = (np.pad(x, (0, room - len(x))) for x in (before, outcomes))
        fields: Any = bounds, *padded, int(lengths.max() - 1).bit_length()
        return cls(*fields)

    def draw(self, row: tuple[Array | int, ...], uniform: Float[Array, "*n"]) -> Int[Array, "*n"]:
        """The outcome that `search` would find in the dense row."""
        return lookup(self.outcomes, self.entry(row, uniform))

    def entry(self, row: tuple[Array | int, ...], uniform: Float[Array, "*n"]) -> Int[Array, "*n"]:
        entry, last = (lookup(self.bounds, *row, end) for end in (0, 1))
        uniform = uniform.astype(self.before.dtype)
        for bit in reversed(range(self.bits)):
            probe = jnp.minimum(entry + 2**bit, last)
            entry = materialize(jnp.where(lookup(self.before, probe) <= uniform, probe, entry))
        return entry
