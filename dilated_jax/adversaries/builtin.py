"""The built-in adversaries. Where the MDP has features, each keeps the losses linear in them."""

import os
import warnings
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dilated_jax.adversaries.base import Round
from dilated_jax.errors import InputError, error_context
from dilated_jax.kernels.matrices import einsum
from dilated_jax.limits import check_memory
from dilated_jax.mdps import MDP, ContinuousMDP
from dilated_jax.mdps.checks import is_traced
from dilated_jax.mdps.features import random_linear_losses
from dilated_jax.options import Count, Seed
from dilated_jax.pytree_options import PytreeOptions
from dilated_jax.readers.files import read_array

AnyMDP = MDP | ContinuousMDP
LONGEST_PERIOD = 2**31 - 1


def _must_stay_linear(mdp: AnyMDP) -> bool:
    return isinstance(mdp, ContinuousMDP) or bool(mdp.restricts_losses)


class BuiltinAdversary(PytreeOptions):
    kind: ClassVar[str]
    name: str | None = None
    """Its label in the results; by default its kind."""

    def whole_number(self, name: str) -> Any:
        """An option of `traced_integers`, as a tracer or a Python number."""
        value = getattr(self, name)
        if shape := np.shape(value):
            raise InputError(f"{name} has shape {shape}; use jax.vmap over a stacked adversary")
        return value if value is None or is_traced(value) else int(value)


def _nan_unless(sound: Array, tables: Any) -> Array:
    """A traced option cannot be refused."""
    return jnp.where(sound, jnp.asarray(tables, float), jnp.nan)


class Fixed(BuiltinAdversary):
    """One of the MDP's loss tables, the first by default, in every episode."""

    kind = "fixed"
    traced_integers = ("table",)
    table: Seed = 0
    """The number of the table, from 0. It may be traced."""

    def prepare(self, mdp: AnyMDP, episodes: int) -> dict[str, Any]:
        table, count = self.whole_number("table"), len(mdp.losses)
        if is_traced(table):
            chosen = jnp.asarray(mdp.losses)[table][None]
            return {"tables": _nan_unless((table >= 0) & (table < count), chosen)}
        if table >= count:
            raise InputError(f"table = {table}, but the MDP's last is {count - 1}")
        return {"tables": mdp.losses[table][None]}

    def losses(self, data: dict[str, Any], round: Round) -> Array:
        return data["tables"][0]


class _OverTables(BuiltinAdversary):
    """Plays with the MDP's loss tables, or with `tables` random ones drawn from `seed`."""

    tables: Count | None = None
    """How many random loss tables to draw; by default it plays the MDP's own."""
    seed: Seed = 0
    """Decides the random tables, and so needs `tables`."""

    def _tables(self, mdp: AnyMDP, needs_several: bool) -> np.ndarray:
        if self.tables is None and "seed" in self.model_fields_set:
            raise InputError("seed has no effect without tables; give tables or remove seed")
        tables = mdp.losses if self.tables is None else self._random_tables(mdp, self.tables)
        if needs_several and len(tables) == 1:
            warnings.warn(
                f"the {self.kind} adversary has one loss table, so its losses never change; "
                "set tables = 2 to draw random ones",
                stacklevel=2,
            )
        return tables

    def _random_tables(self, mdp: AnyMDP, count: int) -> np.ndarray:
        check_memory(f"{count} tables", 16 * count * mdp.losses[0].size, "use fewer")
        rng = np.random.default_rng([self.seed, 1])  # apart from an MDP drawn from the same seed
        if isinstance(mdp, ContinuousMDP):
            # Other weights cannot be shown to stay within [0, 1] on every state.
            shares = rng.dirichlet(np.full(len(mdp.losses) + 1, 0.5), (count, mdp.horizon))
            mix: Any = einsum if is_traced(mdp.losses) else np.einsum
            return mix("nhk,khd->nhd", shares[..., :-1], mdp.losses)  # the last corner is 0
        if mdp.restricts_losses:
            return np.stack([random_linear_losses(mdp, rng) for _ in range(count)])
        return rng.random((count, *mdp.shape)) * mdp.exists[..., None]


class Stochastic(_OverTables):
    """Independent episodes: a table drawn uniformly gives the means of Bernoulli losses.

    The linear form scales each of the table's layers by a uniform factor in [1/2, 1] instead.
    """

    kind = "stochastic"

    def prepare(self, mdp: AnyMDP, episodes: int) -> dict[str, Any]:
        return {"tables" if _must_stay_linear(mdp) else "means": self._tables(mdp, False)}

    def losses(self, data: dict[str, Any], round: Round) -> Array:
        (tables,) = data.values()
        one_a_layer = (tables.shape[1],) + (1,) * (tables.ndim - 2)
        shape = tables.shape[1:] if "means" in data else one_a_layer
        uniform = jax.random.uniform(round.key, (1 + np.prod(shape),), jnp.float32)
        table = tables[(uniform[0] * len(tables)).astype(jnp.int32) if len(tables) > 1 else 0]
        noise = uniform[1:].reshape(shape)
        if "means" in data:
            return (noise.astype(table.dtype) < table).astype(table.dtype)
        return table * (1 + noise).astype(table.dtype) / 2


class Switching(_OverTables):
    """Cycles through the tables, `period` episodes each."""

    kind = "switching"
    traced_integers = ("period",)
    period: Count | None = None
    """The episodes from one table to the next; by default a tenth of the run. It may be traced."""

    def prepare(self, mdp: AnyMDP, episodes: int) -> dict[str, Any]:
        tables, period = self._tables(mdp, True), self.whole_number("period")
        if is_traced(period):
            period = jnp.asarray(period, int).clip(0, LONGEST_PERIOD).astype(jnp.int32)
            return {"tables": _nan_unless(period > 0, tables), "period": period}
        period = min(period or max(1, episodes // 10), LONGEST_PERIOD)
        return {"tables": tables, "period": np.int32(period)}

    def losses(self, data: dict[str, Any], round: Round) -> Array:
        return data["tables"][round.episode // data["period"] % len(data["tables"])]


class Drifting(Switching):
    """Fades from each table to the next along half a cosine, over `period` episodes."""

    kind = "drifting"

    def losses(self, data: dict[str, Any], round: Round) -> Array:
        tables = data["tables"]
        index, elapsed = jnp.divmod(round.episode, data["period"])
        angle = jnp.pi * elapsed.astype(tables.dtype) / data["period"].astype(tables.dtype)
        fade = (1 - jnp.cos(angle)) / 2
        return (1 - fade) * tables[index % len(tables)] + fade * tables[(index + 1) % len(tables)]


class Adaptive(_OverTables):
    """Attacks the current policy. The paper's theorems, for oblivious losses, do not cover it.

    It picks the table that costs the policy most. With a single table and no features to respect,
    it instead averages that table with the policy, so that the likeliest actions cost most.
    """

    kind = "adaptive"

    def prepare(self, mdp: AnyMDP, episodes: int) -> dict[str, Any]:
        linear = _must_stay_linear(mdp)
        tables = self._tables(mdp, linear)
        return {"tables": tables} if linear or len(tables) > 1 else {"base": tables[0]}

    def losses(self, data: dict[str, Any], round: Round) -> Array:
        if "base" in data:
            return (data["base"] + round.policy) / 2
        tables = data["tables"]
        costs = einsum("kn,n->k", tables.reshape(len(tables), -1), round.occupancy.ravel())
        return tables[jnp.argmax(costs)]


class Recorded(BuiltinAdversary):
    """Plays given losses, one table an episode."""

    kind = "recorded"
    sequence: Any = None
    """`[T, H, S, A]` losses, or `[T, H, d]` weights on continuous states. It may be traced."""
    file: Any = None
    """In place of `sequence`: an .npy or .npz file, whose only array, or `losses`, is played."""
    repeat: bool = False
    """Whether a sequence that is shorter than the run starts again; otherwise it is refused."""

    def prepare(self, mdp: AnyMDP, episodes: int) -> dict[str, Any]:
        if (self.sequence is None) == (self.file is None):
            raise InputError("give exactly one of file and sequence")
        if self.file is None:
            tables = mdp.loss_tables("sequence", self.sequence)
        elif isinstance(self.file, str | os.PathLike):
            with error_context(self.file):
                tables = mdp.loss_tables("losses", read_array(self.file, "losses"))
        else:
            raise InputError(f"file = {self.file!r}: should be a path")
        if len(tables) < episodes and not self.repeat:
            raise InputError(
                f"the recording has {len(tables)} episodes and the run has {episodes}; "
                "shorten the run or set repeat = true"
            )
        return {"tables": tables[:episodes]}

    def losses(self, data: dict[str, Any], round: Round) -> Array:
        return data["tables"][round.episode % len(data["tables"])]
