"""The KL projection onto the occupancy measures of a set of transitions, for UOB-REPS.

A measure over triples is kept as q(x, a) · rows(y | x, a). The dual has a multiplier β(x) for
each state's flow and two for each bound. Given β, those of the bounds follow from one number for
each row, which leaves a smooth problem in β alone, whose gradient is each state's inflow less its
outflow. Nesterov's method solves it, and starts afresh whenever its momentum leads uphill.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from dilated_jax.batching.lanes import (
    LONGEST_CHAIN,
    epsilon,
    greatest,
    inner,
    larger,
    materialize,
    on_cpu,
    single_lane,
    smaller,
    total,
)
from dilated_jax.kernels.intervals import Bounds

TINY = 1e-30
LARGEST_EXPONENT = 15
NEGLIGIBLE_FLOW = 1e-20
# Divided by each state's flow, the dual's curvature is at most 4, so steps below 1/3 are stable.
STEP = 0.3
MOST_ROW_STEPS = 100  # bisection alone would need 60 in float64

Rows = Float[Array, "H-1 S A S lanes"]
ByRow = Float[Array, "H-1 S A lanes"]


class Projection(NamedTuple):
    log_pairs: Float[Array, "H S A *lanes"]
    rows: Float[Array, "H-1 S A S *lanes"]
    residual: Float[Array, "*lanes"]  # the largest Σ_x |inflow - outflow| of a layer
    iterations: Int[Array, "*lanes"]


class Search(NamedTuple):
    going: Bool[Array, "lanes"]
    beta: Float[Array, "H S lanes"]
    momentum: Float[Array, "H S lanes"]
    streak: Float[Array, "lanes"]  # the steps since the last fresh start
    scales: ByRow
    found: Projection


def _sum_rows(term: Callable[..., Array], scales: ByRow, *tables: Rows) -> ByRow:
    """Each row's sum of `term`. As in `inner`, a CPU stores no terms of a short row."""
    if not on_cpu() or tables[0].shape[3] > LONGEST_CHAIN:
        return materialize(total(term(scales[:, :, :, None], *tables), 3))
    terms = map(functools.partial(term, scales), *(jnp.unstack(x, axis=3) for x in tables))
    return materialize(functools.reduce(lax.add, terms))


def _clipped(scale: Array, weight: Array, lower: Array, upper: Array) -> Array:
    return smaller(larger(scale * weight, lower), upper)


def _slope(scale: Array, weight: Array, lower: Array, upper: Array) -> Array:
    return jnp.where((lower <= scale * weight) & (scale * weight <= upper), weight, 0)


def row_scales(weights: Rows, bounds: Bounds, guess: ByRow, going: Bool[Array, "lanes"]) -> ByRow:
    """The λ with which each row's KL projection, clip(λ · weights, lower, upper), sums to 1.

    The sum is linear in λ until an entry meets a bound, so Newton's method is soon exact. Where it
    leaves the bracket around λ, the bracket is halved.
    """
    rounding = 4 * epsilon(weights.dtype)
    # Bounds of no width may miss 1 by rounding.
    goal = materialize(jnp.clip(1, *(total(bound, 3) for bound in bounds)))

    def shortfall(scales: ByRow) -> ByRow:
        return goal - _sum_rows(_clipped, scales, weights, *bounds)

    def is_open(gap: ByRow, low: ByRow, high: ByRow) -> Array:
        return going & (jnp.abs(gap) > rounding) & (high > low * (1 + rounding))

    def step(carry: tuple) -> tuple:
        steps, scales, gap, low, high = carry
        unsolved = is_open(gap, low, high)
        low, high = jnp.where(gap > 0, scales, low), jnp.where(gap < 0, scales, high)
        newton = scales + gap / _sum_rows(_slope, scales, weights, *bounds)
        inside = (low < newton) & (newton < high)
        better = jnp.where(inside, newton, jnp.sqrt(low) * jnp.sqrt(high))
        scales = materialize(jnp.where(unsolved, better, scales))
        return steps + 1, scales, shortfall(scales), low, high

    bracket = jnp.full_like(guess, TINY / 1e7), jnp.full_like(guess, 2 / TINY)
    carry = 0, guess, shortfall(guess), *bracket
    return lax.while_loop(lambda c: (c[0] < MOST_ROW_STEPS) & is_open(*c[2:]).any(), step, carry)[1]


def project(
    log_pairs: Float[Array, "H S A"],
    rows: Float[Array, "H-1 S A S"],
    bounds: Bounds | None,
    start: Float[Array, "S"],
    tolerance: Float[Array, ""],
    most_iterations: int,
) -> Projection:
    """Project exp(log_pairs) · rows. Without `bounds`, `rows` are the known transitions."""
    kernel = functools.partial(_project, most_iterations=most_iterations)
    return single_lane(kernel, log_pairs, rows, bounds, start, jnp.asarray(tolerance))


def _project(
    log_pairs: Float[Array, "H S A lanes"],
    rows: Rows,
    bounds: Bounds | None,
    start: Float[Array, "S lanes"],
    tolerance: Float[Array, "lanes"],
    most_iterations: int,
) -> Projection:
    def move_rows(search: Search) -> tuple[Rows, ByRow, ByRow]:
        """The best rows for this β, what each gains by them, and their scales."""
        following = search.beta[1:, None, None]
        if bounds is None:
            return rows, inner(rows, following, 3), search.scales
        # A shift of a whole layer cancels later, and keeps `weights / TINY` finite.
        shift = materialize(jnp.maximum(greatest(following, 3) - LARGEST_EXPONENT, 0))[
            :, :, :, None
        ]
        weights = materialize(jnp.maximum(rows * materialize(jnp.exp(following - shift)), TINY))
        scales = row_scales(weights, bounds, search.scales, search.going)
        moved = materialize(_clipped(scales[:, :, :, None], weights, *bounds))
        return (
            moved,
            total(materialize(moved * jnp.log(weights / jnp.maximum(moved, TINY))), 3),
            scales,
        )

    def iterate(search: Search) -> Search:
        moved, gain, scales = move_rows(search)
        gain = materialize(jnp.concatenate([materialize(gain), jnp.zeros_like(log_pairs[:1])]))
        logits, pairs = _normalised(log_pairs - search.beta[:, :, None] + gain)
        inflow = materialize(total(materialize(inner(pairs[:-1, :, :, None], moved, 2)), 1))
        inflow, outflow = materialize((jnp.concatenate([start[None], inflow]), total(pairs, 2)))
        residual = materialize(greatest(total(jnp.abs(inflow - outflow), 1), 0))
        iterations = search.found.iterations + search.going
        going = materialize(search.going & (residual > tolerance) & (iterations < most_iterations))

        ratio = (inflow + NEGLIGIBLE_FLOW) / (outflow + NEGLIGIBLE_FLOW)
        gradient = materialize(jnp.clip(jnp.log(ratio), -1, 1))
        uphill = total(materialize(inner(inflow - outflow, search.momentum, 1)), 0) < 0
        streak = materialize(jnp.where(uphill, 0, search.streak + 1))
        kept = streak / (streak + 3)
        momentum = materialize(gradient + kept * search.momentum)
        beta = search.beta - jnp.where(going, STEP * (gradient + kept * momentum), 0)
        found = Projection(logits, moved, residual, iterations)
        return Search(going, beta, momentum, streak, scales, found)

    # Earlier multipliers are already in the measure, so β = 0 starts from the last solution.
    beta, zero = jnp.zeros_like(log_pairs[:, :, 0]), jnp.zeros_like(log_pairs[0, 0, 0])
    given = Projection(log_pairs, rows, zero, jnp.full(zero.shape, -1, jnp.int32))
    search = Search(zero == 0, beta, beta, zero, jnp.ones_like(log_pairs[1:]), given)
    return lax.while_loop(lambda search: search.going.any(), iterate, search).found


def _normalised(logits: Float[Array, "H S A lanes"]) -> tuple[Array, Array]:
    """Each layer as a distribution: its logarithm, and itself."""
    logits = materialize(logits)
    logits = materialize(logits - materialize(greatest(greatest(logits, 2), 1))[:, None, None])
    weights = materialize(jnp.exp(logits))
    mass = materialize(total(total(weights, 2), 1))[:, None, None]
    return logits - materialize(jnp.log(mass)), materialize(weights / mass)
