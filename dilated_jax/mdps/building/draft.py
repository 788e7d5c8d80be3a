"""What every reader hands over: an MDP in the standard order, not yet checked."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dilated_jax.mdps.dynamics import Dynamics, Matrix
from dilated_jax.mdps.noise import Payouts

FORBIDDEN = {"rewards": -np.inf, "costs": np.inf, "losses": np.inf}


class Draft(NamedTuple):
    states: Sequence[Any]  # their labels; the tables may have one more, a sink
    actions: Sequence[Any]
    layers: list[Matrix]  # one for all, or one for each layer
    name: str  # of what is paid: "rewards", "costs" or "losses"
    means: Float[np.ndarray, "K L S A"]  # L is 1 or H
    payouts: list[Payouts]  # none, one for all, or one for each layer
    available: Bool[np.ndarray, "H S A"]
    place: Callable[..., str]  # where the user finds the row (h, x, a), or its entry y
    mend: Callable[[float], str]  # for a row with this sum
    notes: list[str]
    layered: bool = False  # whether the last layer of transitions may be a mere filler
    scale: Float[np.ndarray, "n"] | None = None  # rewards that the range must cover
    dynamics: Dynamics | None = None  # of the layers, if they are known to be sound
    exits: Sequence[int] = ()  # states that are entered only by moves that end the episode
    orders: Mapping[str, tuple[str, ...]] = {}  # of the axes of the arrays that were given
