"""Where random numbers come from: a seed, a purpose and an episode, and nothing else."""

import enum

import jax
from jax import Array


class Stream(enum.IntEnum):
    INIT = 0
    UPDATE = 1
    ENVIRONMENT = 2
    ADVERSARY = 3

    def root(self, seed: Array | int) -> Array:
        return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), int(self))

    def key(self, seed: Array | int, episode: Array | int) -> Array:
        return jax.random.fold_in(self.root(seed), episode)
