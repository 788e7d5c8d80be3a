"""What single outcomes pay, where an MDP's tables hold only their means."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dilated_jax.errors import InputError
from dilated_jax.kernels.sampling import SparseRows
from dilated_jax.mdps import checks
from dilated_jax.mdps.dynamics import Dynamics, entries


class Noise(NamedTuple):
    """The outcomes of all pairs, end to end, in rows ordered by layer, state and action.

    A row holds the outcomes with a positive chance, sorted by next state, which may repeat. L is 1
    where the layers are alike, and otherwise H. M is 1, or H where L is 1 but the losses differ by
    layer. A pair that pays nothing random has its table's loss at each of its next states.
    """

    offsets: Int[np.ndarray, "L*S*A+1"]
    chances: Float[np.ndarray, "E"]
    successors: Int[np.ndarray, "E"]
    losses: Float[np.ndarray, "K M E"]


class Outcomes(NamedTuple):
    """`Noise` for a device, on a scale that holds every outcome, with the MDP's tables on it."""

    rows: SparseRows  # over (layer, state, action)
    losses: Float[np.ndarray, "K M E"]
    tables: Float[np.ndarray, "K H S A"]
    reward_range: tuple[float, float] | None


class Payouts(NamedTuple):
    """One layer's outcomes as they were given: in any order, unscaled and undiscounted."""

    pair: Int[np.ndarray, "n"]  # x·A + a
    following: Int[np.ndarray, "n"]
    chance: Float[np.ndarray, "n"]
    paid: Float[np.ndarray, "K n"]

    def only(self, pairs: Bool[np.ndarray, "S A"]) -> "Payouts":
        kept = pairs.ravel()[self.pair] & (self.chance > 0)
        return self if kept.all() else Payouts(*(part[..., kept] for part in self))

    def means(self, states: int, actions: int) -> Float[np.ndarray, "K S A"]:
        weights = self.chance, *(self.chance * self.paid)
        sums, *totals = (np.bincount(self.pair, w, states * actions) for w in weights)
        return np.where(sums > 0, totals / np.where(sums > 0, sums, 1), 0).reshape(
            -1, states, actions
        )

    def vary(self) -> bool:
        """Whether two outcomes of one pair pay differently."""
        one = np.zeros((len(self.paid), self.pair.max(initial=0) + 1))
        one[:, self.pair] = self.paid
        return bool((one[:, self.pair] != self.paid).any())


class Spread:
    """The payouts, one for each layer or one for all, and the tables that they average to."""

    exists: Any = True  # for those that were pickled without it

    def __init__(
        self,
        payouts: list[Payouts],
        discount: float,
        dynamics: Dynamics,
        losses: Float[np.ndarray, "K H S A"],
        reward_range: tuple[float, float] | None,
        exists: Bool[np.ndarray, "H S"],
    ) -> None:
        self.payouts, self.discount, self.dynamics = payouts, discount, dynamics
        self.exists = exists
        self.losses, self.reward_range = checks.snapshot(losses), reward_range

    @functools.cached_property
    def extremes(self) -> tuple[float, float]:
        """The least and the most that an outcome pays, or 0."""
        ends = [(layer.paid.min(initial=0), layer.paid.max(initial=0)) for layer in self.payouts]
        paid = ends * self.discount ** np.arange(len(ends))[:, None]
        return float(paid.min()), float(paid.max())

    def check_range(self) -> None:
        least, most = self.extremes
        if least < 0 or most > 1:
            raise InputError(
                f"the losses of single outcomes reach {least if least < 0 else most:.6g}, and "
                "sampled feedback needs them in [0, 1]; rescale them, or give them as costs"
            )

    @functools.cached_property
    def widened(self) -> "Spread":
        """On a scale at which every outcome's reward is a loss in [0, 1]."""
        (least, most), (low, high) = self.extremes, self.reward_range or self.extremes
        if low <= least and most <= high:
            return self
        rewards = high - self.losses * (high - low)
        exists = np.broadcast_to(self.exists, rewards.shape[1:3])
        # Where every mean is 0, the range's upper end is only a stand-in.
        stand_in = (low, high) == (0, 1) and (self.losses[:, exists] > 0).all()
        low, high = min(low, least), max(0.0 if stand_in else high, most)
        losses = np.clip((high - rewards) / (high - low), 0, 1) * exists[..., None]
        return Spread(self.payouts, self.discount, self.dynamics, losses, (low, high), exists)

    @functools.cached_property
    def outcomes(self) -> Outcomes:
        wider = self.widened
        offsets, chances, successors, losses = wider.noise
        lengths = np.diff(offsets).reshape(-1, *self.losses.shape[2:])
        rows = SparseRows.laid_out(lengths, chances, successors, len(chances))
        return Outcomes(rows, losses, wider.losses, wider.reward_range)

    @functools.cached_property
    def noise(self) -> Noise:
        losses, alike = self.losses, len(self.payouts) == 1 and self.dynamics.stationary
        alike = alike and self.discount == 1 and bool((losses == losses[:, :1]).all())
        layers = map(self._layer, range(1 if alike else losses.shape[1]))
        sizes, chances, successors, lost = zip(*layers, strict=True)
        if all(map(_all_equal, (sizes, chances, successors))):
            sizes, chances, successors = sizes[:1], chances[:1], successors[:1]
            tables = np.stack(lost[:1] if _all_equal(lost) else lost, 1)
        else:
            tables = np.concatenate(lost, -1)[:, None]
        offsets = np.append(0, np.cumsum(sizes))
        return Noise(offsets, np.concatenate(chances), np.concatenate(successors), tables)

    def _layer(self, h: int) -> tuple[np.ndarray, ...]:
        given, used = self.payouts[h % len(self.payouts)], self.dynamics.used
        lost = given.paid * self.discount**h
        if self.reward_range is not None:
            low, high = self.reward_range
            lost = (high - lost) / (high - low)
        # The last layer leads nowhere, so it may borrow the moves of the one before.
        pair, y, chance = entries(used[min(h, len(used) - 1)])
        table = self.losses[:, h].reshape(len(lost), -1)
        listed = np.bincount(given.pair, minlength=table.shape[1]) > 0
        others = Payouts(pair, y, chance, table[:, pair]).only(~listed)
        parts = zip(given._replace(paid=lost), others, strict=True)
        pair, y, chance, lost = (np.concatenate(part, -1) for part in parts)
        order = np.lexsort((y, pair))
        chance = chance / np.bincount(pair, chance)[pair]
        return np.bincount(pair), chance[order], y[order], lost[:, order]


class PackedSpread(Spread):
    """That of an MDP which came through JAX or a stack, and has only its `Outcomes`."""

    def __init__(self, outcomes: Outcomes, dynamics: Dynamics, losses: Any, extent: Any) -> None:
        self.outcomes, self.dynamics = outcomes, dynamics
        self.losses, self.reward_range = checks.snapshot(losses), extent

    @functools.cached_property
    def extremes(self) -> tuple[float, float]:
        losses = self.outcomes.losses
        return (0, 1) if checks.is_traced(losses) else (losses.min(), losses.max())

    @functools.cached_property
    def widened(self) -> Spread:
        return PackedSpread(self.outcomes, self.dynamics, *self.outcomes[2:])

    @functools.cached_property
    def noise(self) -> Noise:
        rows, losses, _, wider = self.outcomes
        first, last = checks.numeric("noise", rows.bounds).astype(int).reshape(-1, 2).T
        offsets = np.append(0, np.cumsum(last + 1 - first))
        row = np.repeat(np.arange(len(first)), np.diff(offsets))
        entry = first[row] + np.arange(len(row)) - offsets[row]
        after = np.where(entry == last[row], 1, np.roll(rows.before, -1)[entry])
        if (layers := len(rows.bounds)) > 1:  # each entry then belongs to one layer
            layer = row * layers // len(first) % losses.shape[1]
            losses = losses[:, None, layer, entry]
        else:
            losses = losses[..., entry]
        if wider and self.reward_range:
            low, high = self.reward_range
            losses = (high - wider[1] + losses * (wider[1] - wider[0])) / (high - low)
        chances: Any = after - rows.before[entry]
        return Noise(offsets, chances, np.asarray(rows.outcomes[entry]), losses)


def _all_equal(arrays: tuple[np.ndarray, ...]) -> bool:
    first, *others = arrays
    return all(a.shape == first.shape and np.allclose(a, first, 1e-14, 0) for a in others)
