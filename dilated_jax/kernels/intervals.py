"""Sets of transitions that are bounded entry by entry."""

from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Bool, Float

from dilated_jax.batching.control import when
from dilated_jax.batching.lanes import Layer, as_floats, materialize, on_cpu, single_lane, total
from dilated_jax.kernels import plain
from dilated_jax.kernels.checks import check_bounds
from dilated_jax.kernels.greedy_dual import Thresholds
from dilated_jax.kernels.greedy_sorted import Sorted

MOST_THRESHOLDS = 7


class Bounds(NamedTuple):
    """A set of transitions as it is stored. The last layer has no transitions to bound."""

    lower: Float[Array, "H-1 S A S *lanes"]
    upper: Float[Array, "H-1 S A S *lanes"]

    def bounds(self) -> "Bounds":
        return self


class Intervals(NamedTuple):
    """`Bounds` together with the work that depends on them alone, for the forms of a CPU.

    A row is the box of one state-action pair. The paper's Greedy, max p·f over it, starts at
    `lower` and has `slack` left to place, at most `upper - lower` on each next state.
    """

    lower: Float[Array, "H-1 S A S *lanes"]
    upper: Float[Array, "H-1 S A S *lanes"]
    slack: Float[Array, "H-1 S A *lanes"]  # 1 - Σ lower
    excess: Float[Array, "H-1 S A *lanes"]  # Σ upper - 1
    rows: Thresholds | Sorted

    @classmethod
    def between(cls, lower: Array, upper: Array, form: Any = None) -> "Intervals":
        """For arrays with lanes. `prepare` is the same for one run."""
        lower, upper = materialize((lower, upper))
        slack, excess = leeway(lower, upper, 3)
        form = form or (Thresholds if lower.shape[3] <= MOST_THRESHOLDS else Sorted)
        return cls(lower, upper, slack, excess, form.arrange(lower, upper, slack))

    def bounds(self) -> Bounds:
        return Bounds(self.lower, self.upper)

    def greedy(self, h: Layer, values: Float[Array, "S lanes"]) -> Float[Array, "S A lanes"]:
        """The largest expected value that each pair of layer h allows."""
        return self.rows.of_pairs(self.lower, h, values)


def leeway(lower: Array, upper: Array, axis: int) -> tuple[Array, Array]:
    """The slack and the excess of rows whose next states lie along `axis`."""
    return materialize(
        (jnp.maximum(1 - total(lower, axis), 0), jnp.maximum(total(upper, axis) - 1, 0))
    )


def prepare(bounds: Bounds) -> Intervals | Bounds:
    """An accelerator's kernels, in `plain.py`, need nothing but the bounds."""
    return single_lane(Intervals.between, *bounds) if on_cpu() else bounds


def refresh(intervals: Intervals | Bounds, changed: Bool[Array, ""]) -> Intervals | Bounds:
    """Redo the work on the bounds, if they have `changed`."""
    if isinstance(intervals, Bounds):
        return intervals

    def kernel(intervals: Intervals, changed: Array) -> tuple:
        bounds = intervals.bounds()
        return when(changed.any(), lambda _: Intervals.between(*bounds)[2:], intervals[2:])

    return Intervals(*intervals.bounds(), *single_lane(kernel, intervals, changed))


def interval_expectation(
    values: Float[ArrayLike, "S"],
    lower: Float[ArrayLike, "*rows S"],
    upper: Float[ArrayLike, "*rows S"],
    *,
    maximize: bool = True,
) -> Float[Array, "*rows"]:
    """The largest (or smallest) `p·values` over distributions with `lower <= p <= upper`.

    This is the paper's Greedy. Each row of the bounds must admit a distribution.

    Args:
        values: a number for each next state.
        lower: the least probability of each next state, in any number of rows.
        upper: the greatest.
        maximize: False gives the smallest expectation.

    >>> float(interval_expectation([0.0, 1.0], [0.25, 0.25], [0.75, 0.75]))
    0.75
    """
    values, lower, upper = as_floats(values, lower, upper)
    chex.assert_rank(values, 1)
    chex.assert_shape([lower, upper], (*lower.shape[:-1], len(values)))
    check_bounds(lower, upper)
    sign, greedy = 1 if maximize else -1, plain.with_cpu_form(plain.greedy, _greedy)
    return sign * greedy(sign * values, lower, upper)


def _greedy(values: Array, lower: Array, upper: Array) -> Array:
    def kernel(values: Array, lower: Array, upper: Array) -> Array:
        # The dual would lose a small value to the rounding of a large one.
        return Intervals.between(lower, upper, Sorted).greedy(0, values)

    rows = (1, -1, 1, len(values))
    best = single_lane(kernel, values, lower.reshape(rows), upper.reshape(rows))
    return best.reshape(lower.shape[:-1])
