"""The uniform numbers of an episode: those of its walk, and then those of its feedback."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from dilated_jax.batching.lanes import materialize
from dilated_jax.batching.threefry import uniform_at
from dilated_jax.learners.streams import Stream
from dilated_jax.simulation.players import Clock

# Episodes whose numbers come from one key. Changing it changes every seed's run.
BLOCK = 32


class Coins(NamedTuple):
    """How many there are of each. Feedback has a stream of its own, and so changes no walk."""

    walk: int
    feedback: int

    def of_episode(self, clock: Clock) -> Float[Array, "n"]:
        block, place = jnp.divmod(clock.episode, BLOCK)
        parts = [
            uniform_at(stream.key(clock.seed, block), place * count + np.arange(count))
            for stream, count in self._streams()
        ]
        return jnp.concatenate(parts)

    @jax.named_scope("sampling")
    def of_block(self, block: Array, seeds: Array) -> Float[Array, "BLOCK n lanes"]:
        """The same numbers, for many episodes and runs at once."""
        parts = [jnp.zeros((BLOCK, 0, len(seeds)), jnp.float32)]
        for stream, count in self._streams():
            keys = jax.vmap(stream.key, (0, None))(seeds, block)
            uniform = uniform_at(keys, jnp.arange(BLOCK * count, dtype=np.uint32)[:, None])
            parts.append(materialize(uniform).reshape(BLOCK, count, len(seeds)))
        return materialize(jnp.concatenate(parts, 1))

    def _streams(self) -> list[tuple[Stream, int]]:
        counts = {Stream.ENVIRONMENT: self.walk, Stream.FEEDBACK: self.feedback}
        return [(stream, count) for stream, count in counts.items() if count]
