"""Weighted least squares on a sample of bounded size.

Features have their coordinate first and the sample last, so that a sum over the sample is one
matrix product and a CPU's vector unit works along it.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from dilated_jax.batching.lanes import inner, least, materialize, total
from dilated_jax.kernels.matrices import inverse, matmul

# A fixed ridge drowns in the rounding of a large float32 sum; a share of the diagonal does not.
RELATIVE_RIDGE = 1e-4


def _columns(features: Float[Array, "d *n"]) -> Float[Array, "d columns"]:
    return features.reshape(len(features), -1)


def linear_form(weights: Float[Array, "d"], features: Float[Array, "d *n"]) -> Float[Array, "*n"]:
    """φ·weights for each φ."""
    return matmul(weights, _columns(features)).reshape(features.shape[1:])


def quadratic_form(
    matrix: Float[Array, "d d"], features: Float[Array, "d *n"]
) -> Float[Array, "*n"]:
    """φᵀ matrix φ for each φ."""
    columns = _columns(features)
    return materialize(inner(materialize(matmul(matrix, columns)), columns, 0)).reshape(
        features.shape[1:]
    )


def first_moment(features: Float[Array, "d *n"], weights: Float[Array, "*n"]) -> Float[Array, "d"]:
    """Σ weight·φ."""
    return matmul(_columns(features), weights.ravel())


def second_moment(
    features: Float[Array, "d *n"], weights: Float[Array, "*n"]
) -> Float[Array, "d d"]:
    """Σ weight·φφᵀ."""
    columns = _columns(features)
    return matmul(columns * materialize(weights.ravel())[None], columns.T)


def ridge_inverse(moment: Float[Array, "d d"], ridge: Float[Array, ""]) -> Float[Array, "d d"]:
    """(ridge·I + moment)⁻¹, which stays finite where features are dependent."""
    return inverse(moment + jnp.eye(len(moment)) * (ridge + RELATIVE_RIDGE * moment))


def over_actions(policy: Float[Array, "A *n"], values: Float[Array, "A *n"]) -> Float[Array, "*n"]:
    """The policy's mean of the values."""
    return inner(policy, values, 0)


def lowest(values: Float[Array, "A *n"], available: Array | bool = True) -> Float[Array, "*n"]:
    return least(jnp.where(available, values, jnp.inf), 0)


def as_policy(weights: Float[Array, "A *n"]) -> Float[Array, "A *n"]:
    return weights / total(weights, 0)[None]


def thin(
    weights: Float[Array, "n"],
    scores: Float[Array, "n"],
    uniform: Float[Array, "n"],
    count: int,
    finer: Array | float = 0.0,
) -> tuple[Float[Array, "n"], Int[Array, "count"]]:
    """Drop `count` items by priority sampling; give the new weights and the places now free.

    An item's chance to stay is proportional to its weight times its positive score, and at most 1.
    Its weight is divided by that chance, so that every weighted sum keeps its mean. `finer` holds
    further digits of `uniform`.
    """
    draws = (1 - uniform - finer).astype(weights.dtype)
    priorities, dropped = lax.top_k(-weights * scores / draws, count)
    raised = jnp.maximum(weights, -priorities[-1] / scores)
    return jnp.where(weights > 0, raised, 0).at[dropped].set(0, unique_indices=True), dropped
