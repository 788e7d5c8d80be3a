"""What an adversary is."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

from jax import Array
from jaxtyping import Float, Int

from dilated_jax.mdps import MDP, ContinuousMDP


class Round(NamedTuple):
    """What an adversary sees before an episode.

    On continuous states `policy` is None, and `occupancy` holds the features `[H, d]` of the
    previous episode. Either way, `(occupancy * losses).sum()` is the learner's loss.

    Attributes:
        episode: its number, counted from 0.
        key: a random key of the adversary's own, new in each episode.
        policy: the learner's chances of each action in this episode.
        occupancy: the chance that this policy visits each pair.
    """

    episode: Int[Array, ""]
    key: Array
    policy: Float[Array, "H S A"] | None
    occupancy: Float[Array, "H S A"] | Float[Array, "H d"]

    @property
    def memory(self) -> None:
        """What `init` or `update` last returned; None for an adversary that has no `init`."""
        return None


class RoundWithMemory(NamedTuple):
    """A `Round` for an adversary that has an `init`. The others may unpack theirs into four."""

    episode: Int[Array, ""]
    key: Array
    policy: Float[Array, "H S A"] | None
    occupancy: Float[Array, "H S A"] | Float[Array, "H d"]
    memory: Any


@runtime_checkable
class Adversary(Protocol):
    """Two methods, and for one that remembers, two more.

    `init(data, key)` and `update(data, round, trajectory)` each return its memory: a pytree for
    one run, which it reads as `round.memory`.
    """

    def prepare(self, mdp: MDP | ContinuousMDP, episodes: int) -> Any:
        """Runs once, before the first episode. Returns a pytree of arrays for `losses`.

        Args:
            mdp: its tables are traced if the MDP is an argument of `jit` or `vmap`.
            episodes: the length T of the run.
        """

    def losses(self, data: Any, round: Round) -> Array:
        """One episode's losses `[H, S, A]`, or loss weights `[H, d]` on continuous states.

        Args:
            data: what `prepare` returned, as JAX arrays.
            round: the episode, a key, and the learner's policy.
        """


class FromFunction:
    """The adversary of `function(episode, key, policy)`."""

    def __init__(self, function: Callable[[Array, Array, Array | None], Array]) -> None:
        self.function = function
        self.name = getattr(function, "__name__", "function").strip("<>")

    def prepare(self, mdp: MDP | ContinuousMDP, episodes: int) -> None:
        return None

    def losses(self, data: None, round: Round) -> Array:
        return self.function(round.episode, round.key, round.policy)
