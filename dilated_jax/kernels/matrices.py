"""Small dense linear algebra, without LAPACK.

JAX's batched LAPACK calls wait on the thread pool that they run in, and deadlock when every core
is a device that makes one.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

SIGN_ITERATIONS = 40  # resolves eigenvalues down to 1.5^-40 of the largest


def matmul(left: Array, right: Array) -> Array:
    """A matrix product in full precision; accelerators round float32 operands by default."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: Array) -> Array:
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def inverse(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix.

    Each column of the inverse takes the place of the one that has just been eliminated.
    """

    def eliminate(k: Array, table: Array) -> Array:
        is_k = jnp.arange(len(table)) == k
        row = jnp.where(is_k, 1, table[k]) / table[k, k]
        others = jnp.where(is_k, 0, table) - table[:, k, None] * row[None]
        return jnp.where(is_k[:, None], row, others)

    return lax.fori_loop(0, len(matrix), eliminate, matrix)


def positive_part(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The nearest matrix that gives no vector a negative squared norm.

    It is S (I + sign S) / 2 for the symmetric part S; the sign is a Newton-Schulz iteration.
    """
    symmetric = (matrix + matrix.T) / 2

    def sharpen(_: Array, sign: Array) -> Array:
        sign = 1.5 * sign - 0.5 * matmul(sign, matmul(sign, sign))
        return (sign + sign.T) / 2

    sign = lax.fori_loop(0, SIGN_ITERATIONS, sharpen, symmetric / jnp.linalg.norm(symmetric))
    return (symmetric + matmul(symmetric, sign)) / 2
