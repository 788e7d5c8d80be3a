"""Several adversaries in one batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from dilated_jax.batching.lanes import materialize
from dilated_jax.simulation.players import Opponent


class Panel(NamedTuple):
    """An `Opponent` that is the `chosen` one of several. Its memory has an entry for each.

    A batch must consist of equal blocks of runs, one for each opponent in turn. Each then computes
    its own block alone, where `vmap` of a `switch` would compute all for all.
    """

    opponents: list[Opponent]
    chosen: Int[Array, ""]
    fixed_losses: None = None

    @property
    def data(self) -> list[Any]:
        return [opponent.data for opponent in self.opponents]

    def with_data(self, data: list[Any]) -> "Panel":
        return self._replace(opponents=list(map(Opponent.with_data, self.opponents, data)))

    def start(self, key: Array) -> tuple:
        return tuple(opponent.start(key) for opponent in self.opponents)

    def losses(self, memories: tuple, *round: Any) -> Array:
        return self._switch(lambda k, one, all, *x: one.losses(all[k], *x), memories, *round)

    def update(self, memories: tuple, *round: Any) -> tuple:
        def update(k: int, one: Opponent, all: tuple, *round: Any) -> tuple:
            return *all[:k], one.update(all[k], *round), *all[k + 1 :]

        return self._switch(update, memories, *round) if jax.tree.leaves(memories) else memories

    def _switch(self, method: Callable[..., Any], *arguments: Any) -> Any:
        count = len(self.opponents)

        def branch(k: int) -> Callable[..., Any]:
            return lambda data, *x: method(k, self.opponents[k].with_data(data[k]), *x)

        @jax.custom_batching.custom_vmap
        def switch(chosen: Array, *arguments: Any) -> Any:
            return lax.switch(chosen, list(map(branch, range(count))), *arguments)

        @switch.def_vmap
        def by_blocks(size: int, mapped: list, _: Array, *arguments: Any) -> tuple[Any, Any]:
            width, flags = size // count, tuple(mapped[1:])
            axes = jax.tree.map(lambda wide: 0 if wide else None, flags)

            def block(k: int) -> Any:
                lanes = slice(k * width, (k + 1) * width)
                own = jax.tree.map(lambda wide, x: x[lanes] if wide else x, flags, arguments)
                return jax.vmap(branch(k), axes, -1, axis_size=width)(*own)

            blocks = materialize(list(map(block, range(count))))
            joined = materialize(jax.tree.map(lambda *x: jnp.concatenate(x, -1), *blocks))
            results = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), joined)
            return results, jax.tree.map(lambda _: True, results)

        return switch(self.chosen, self.data, *arguments)
