"""Compensated sums (Kahan), which stay precise in float32 however many terms they have."""

from typing import TypeVar

import jax
import jax.numpy as jnp

from dilated_jax.batching.lanes import materialize

Tree = TypeVar("Tree")


@jax.named_scope("evaluation")
def add(sums: Tree, excess: Tree, terms: Tree) -> tuple[Tree, Tree]:
    """The next sums, and the `excess` that rounding has added to each."""
    terms = jax.tree.map(jnp.subtract, terms, excess)
    new = materialize(jax.tree.map(jnp.add, sums, terms))
    return new, jax.tree.map(lambda new, old, term: (new - old) - term, new, sums, terms)
