"""Sums that stay precise in float32 however many terms they have, and that always repeat."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dilated_jax.batching.lanes import backend, materialize

Tree = TypeVar("Tree")


@jax.named_scope("evaluation")
def add(sums: Tree, excess: Tree, terms: Tree) -> tuple[Tree, Tree]:
    """Kahan's summation: the next sums, and the `excess` that rounding has added to each."""
    terms = jax.tree.map(jnp.subtract, terms, excess)
    new = materialize(jax.tree.map(jnp.add, sums, terms))
    return new, jax.tree.map(lambda new, old, term: (new - old) - term, new, sums, terms)


def add_at(table: Array, places: Array, terms: Array) -> Array:
    """Add each term at its place in the flattened table. The places are in range, and may repeat.

    A GPU adds floats that meet in one place in no fixed order. So they are sorted by place and
    summed first, and each place is written once.
    """
    flat, places, terms = table.ravel(), places.ravel().astype(jnp.uint32), terms.ravel()
    if backend() in ("cpu", "tpu") or not jnp.issubdtype(table.dtype, jnp.floating):
        return flat.at[places].add(terms, mode="promise_in_bounds").reshape(table.shape)
    numbers = jnp.arange(len(places), dtype=jnp.uint32)
    places, order = lax.sort_key_val(places, numbers)
    sums = terms[order]
    for shift in (2**bit for bit in range(max(len(places) - 1, 0).bit_length())):
        sums += jnp.pad(jnp.where(places[shift:] == places[:-shift], sums[:-shift], 0), (shift, 0))
    # A place's last sum is whole. The others go past the table's end, each to a place of its own.
    is_last = places != jnp.append(places, np.uint32(table.size))[1:]
    places = jnp.where(is_last, places, table.size + numbers)
    return flat.at[places].add(sums, mode="drop", unique_indices=True).reshape(table.shape)
