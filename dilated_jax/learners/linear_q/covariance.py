"""Step 2 of Algorithm 2: the inverse of the features' covariance, resampled or exact."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from dilated_jax.kernels import matrices, occupancy
from dilated_jax.kernels.matrices import einsum
from dilated_jax.kernels.resampling import extend_series
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.linear.exploration import Explorer
from dilated_jax.learners.linear.shared import Behaviour, simulate, tabulate
from dilated_jax.learners.problem import Problem

SAMPLES_AT_ONCE = 512

_extend = jax.jit(jax.vmap(jax.vmap(extend_series, (0, 0, None)), (0, 0, None)))


def resample(
    problem: Problem,
    c: Constants,
    policy: Behaviour,
    explorer: Explorer | None,
    key: Array,
    loop: Callable = lax.fori_loop,
) -> Float[Array, "H d d"]:
    """GeometricResampling on M·N simulated episodes, a bounded number at a time."""
    H, d = problem.horizon, problem.dimension
    length = min(c.N, SAMPLES_AT_ONCE)
    abreast = math.gcd(c.M, 2 ** int(math.log2(SAMPLES_AT_ONCE // length)))

    def extend(series: Array, key: Array, length: int) -> Array:
        features = simulated_features(problem, c, policy, explorer, key, abreast * length)
        return _extend(series, features.reshape(H, abreast, length, d), c.gamma)

    def add_series(m: Array, so_far: Array) -> Array:
        stream, (blocks, rest) = jax.random.fold_in(key, m), divmod(c.N, length)
        series = jnp.broadcast_to(jnp.eye(d), (H, abreast, d, d))
        series = loop(
            0, blocks, lambda n, s: extend(s, jax.random.fold_in(stream, n), length), series
        )
        if rest:
            series = extend(series, jax.random.fold_in(stream, blocks), rest)
        return so_far + series.sum(1)

    return loop(0, c.M // abreast, add_series, jnp.zeros((H, d, d))) / (2.0 * c.M)


def simulated_features(
    problem: Problem,
    c: Constants,
    policy: Behaviour,
    explorer: Explorer | None,
    key: Array,
    count: int,
) -> Float[Array, "H count d"]:
    """The features of `count` episodes, each the explorer's with probability `exploration`."""
    choice, key = jax.random.split(key)
    explores: Array | bool = False
    if explorer is not None:
        explores = jax.random.uniform(choice, (count,), jnp.float32).astype(float) < c.exploration

    if problem.sampler is not None:
        states = jnp.arange(problem.states, dtype=jnp.int32)
        own = jnp.stack([policy(h, states) for h in range(problem.horizon)])
        policies = jnp.stack([own] if explorer is None else [own, tabulate(problem, explorer)])
        features = tabulate(problem, problem.features)
        return problem.sampler.visit(key, features, policies, explores, count)

    def behaviour(h: int, states: Array) -> Array:
        if explorer is None:
            return policy(h, states)
        exploring = jax.vmap(explorer, (None, 0))(h, states)
        return jnp.where(jnp.expand_dims(explores, 1), exploring, policy(h, states))

    return simulate(problem, behaviour, key, count)[2]


def python_loop(first: int, last: int, body: Callable[[int, Any], Any], carry: Any) -> Any:
    """`lax.fori_loop`, for a policy that cannot be traced."""
    for index in range(first, last):
        carry = body(index, carry)
    return carry


def exact_inverse(
    problem: Problem, c: Constants, policy: Array, explorer: Explorer | None
) -> Float[Array, "H d d"]:
    visits = occupancy(policy, problem.transitions, problem.start)
    if explorer is not None:
        explored = occupancy(tabulate(problem, explorer), problem.transitions, problem.start)
        visits += c.exploration * (explored - visits)
    features = tabulate(problem, problem.features)
    covariance = einsum("hxai,hxaj->hij", visits[..., None] * features, features)
    return jax.vmap(matrices.inverse)(covariance + c.gamma * jnp.eye(problem.dimension)[None])
