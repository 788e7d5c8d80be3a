"""Adversaries choose each episode's losses."""

from dilated_jax.adversaries.base import Adversary, Round
from dilated_jax.adversaries.builtin import (
    Adaptive,
    Drifting,
    Fixed,
    Recorded,
    Stochastic,
    Switching,
)

__all__ = [
    "Adaptive",
    "Adversary",
    "Drifting",
    "Fixed",
    "Recorded",
    "Round",
    "Stochastic",
    "Switching",
]
