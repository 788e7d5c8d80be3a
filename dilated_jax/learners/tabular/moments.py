"""The count, mean and variance of each pair's losses, precise however long the run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, UInt32

from dilated_jax.batching.control import barrier
from dilated_jax.kernels import sums
from dilated_jax.kernels.sampling import flat_index, lookup
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular.counts import visited_pairs

Table = Float[Array, "#H S A"]  # one layer stands for all if they are pooled
Place = UInt32[Array, "n"]  # entries of a flattened table


class Sum(NamedTuple):
    """Kahan's summation. A plain float32 stops moving once a term is 2⁻²⁴ of it."""

    value: Table
    excess: Table  # what rounding has added

    @classmethod
    def zeros(cls, shape: tuple[int, ...]) -> "Sum":
        return cls(jnp.zeros(shape), jnp.zeros(shape))

    def plus(self, term: Table) -> "Sum":
        return Sum(*sums.add(*self, term))

    def plus_at(self, place: Place, terms: Float[Array, "n"]) -> "Sum":
        """`plus` at n entries, which may repeat. Their terms meet in `excess` first."""
        gathered = Sum(self.value, sums.add_at(self.excess, place, -terms))
        return put(gathered, place, take(gathered, place).plus(jnp.zeros_like(terms)))


def steps_in(table: Array, trajectory: Trajectory) -> Place:
    """The entries of a table `[#H, S, A]` that an episode visited."""
    x, a, _ = trajectory
    return flat_index(table, jnp.arange(len(x)) if len(table) > 1 else 0, x, a)


def at_steps(table: Array, trajectory: Trajectory) -> Array:
    return lookup(table.ravel(), steps_in(table, trajectory))


def take(tables: Any, place: Place) -> Any:
    """The entries of each table of a pytree, stored before any table may change."""
    return barrier(jax.tree.map(lambda table: lookup(table.ravel(), place), tables))[0]


def put(tables: Any, place: Place, entries: Any) -> Any:
    def write(table: Array, new: Array) -> Array:
        return table.ravel().at[place].set(new, mode="promise_in_bounds").reshape(table.shape)

    return jax.tree.map(write, tables, *barrier(entries))


class Moments(NamedTuple):
    visits: Int[Array, "#H S A"]
    mean: Sum
    squares: Sum | None  # of the losses' distances from their mean, where they are needed

    @classmethod
    def none(cls, problem: Problem, share_layers: bool, squares: bool = True) -> "Moments":
        pooled = share_layers and problem.stationary_losses
        shape = 1 if pooled else problem.horizon, *problem.shape[1:]
        visits = jnp.zeros(shape, jnp.int32)
        return cls(visits, Sum.zeros(shape), Sum.zeros(shape) if squares else None)

    @property
    def variance(self) -> Table:
        assert self.squares is not None
        return jnp.maximum(self.squares.value, 0) / jnp.maximum(1, self.visits).astype(float)

    def meet(self, problem: Problem, trajectory: Trajectory) -> "Moments":
        """Welford's update, for all of an episode's visits to a pair at once."""
        x, _, losses = trajectory

        def by_pair(terms: Array) -> Array:
            if len(self.visits) == len(terms):
                return jnp.where(visited_pairs(problem, trajectory), terms[:, None, None], 0)
            zeros = jnp.zeros(self.visits.shape, terms.dtype)
            return sums.add_at(zeros, steps_in(zeros, trajectory), terms)

        residuals = losses - at_steps(self.mean.value, trajectory)
        visits, total = self.visits + by_pair(jnp.ones(len(x), jnp.int32)), by_pair(residuals)
        shift, squares = total / jnp.maximum(1, visits).astype(float), self.squares
        if squares is not None:
            squares = squares.plus(jnp.maximum(by_pair(residuals**2) - shift * total, 0))
        return Moments(visits, self.mean.plus(shift), squares)

    def meet_in_place(self, trajectory: Trajectory) -> "Moments":
        """`meet` with no pass over the tables, for an episode that does not plan."""
        place, losses = steps_in(self.visits, trajectory), trajectory.losses
        visits = sums.add_at(self.visits, place, jnp.ones(len(losses), jnp.int32))
        residuals = losses - take(self.mean.value, place)
        shifts = residuals / take(visits, place).astype(float)
        mean, squares = self.mean.plus_at(place, shifts), self.squares
        if squares is not None:
            squares = squares.plus_at(place, residuals * (losses - take(mean.value, place)))
        return Moments(visits, mean, squares)
