"""A layered MDP over real-valued states, given by functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from dilated_jax.errors import InputError
from dilated_jax.kernels.matrices import einsum
from dilated_jax.mdps import checks
from dilated_jax.mdps.attributes import Attributes

PROBES = 256


class ContinuousMDP(Attributes):
    """An MDP with infinitely many states and losses that are linear in its features.

    The functions must be traceable by JAX; `h` and `action` arrive as integer arrays. The MDP is
    a pytree whose functions and start are static. `loss_weights` may be traced, and bad ones then
    turn NaN.

    Feature norms are checked on sampled states, and losses also in every episode.

    Args:
        features: `features(h, state)` gives `[A, d]`, with rows of norm at most 1.
        simulator: `simulator(key, h, state, action)` draws the next state.
        start: the first state, or `start(key)`, which draws it.
        loss_weights: `[H, d]`, or `[K, H, d]` for K tables. The loss of a pair in layer h is its
            features times `loss_weights[h]`, and must lie in [0, 1].
    """

    losses: Float[np.ndarray, "K H d"]
    _always_static = ("_features", "_simulator", "_start")  # the host samples episodes from them

    def __init__(
        self,
        features: Callable[[Array, Array], Array],
        simulator: Callable[[Array, Array, Array, Array], Array],
        start: Any,
        loss_weights: Any,
    ) -> None:
        weights = checks.numeric_or_traced("loss_weights", loss_weights)
        if weights.ndim not in (2, 3):
            raise checks.wrong_shape("loss_weights", weights, "[H, d] or [K, H, d]")
        self.horizon, self.dimension = weights.shape[-2:]
        self._features, self._simulator = features, simulator
        self.fixed_start = not callable(start)
        self._start: Any = checks.numeric("start", start) if self.fixed_start else start
        self.actions = self._check_functions()
        try:
            with jax.core.eval_context():
                self.probes = np.asarray(self.explore(jax.random.key(0), PROBES)[1], float)
        except (jax.errors.UnexpectedTracerError, jax.errors.TracerArrayConversionError) as error:
            raise InputError(
                "features, simulator or start use a traced value, but must be concrete; make the "
                "MDP outside jit and vmap, or trace only loss_weights"
            ) from error
        checks.unit_norm("features of sampled states", self.probes)
        self.losses = self.loss_tables("loss_weights", weights)

    def __repr__(self) -> str:
        return f"ContinuousMDP(horizon={self.horizon}, actions={self.actions}, d={self.dimension})"

    @property
    def definition(self) -> tuple[Any, ...]:
        return self._features, self._simulator, self._start

    def start(self, key: Array) -> Array:
        return jnp.asarray(self._start if self.fixed_start else self._start(key), float)

    def features(self, h: Array | int, state: Array) -> Float[Array, "A d"]:
        return jnp.asarray(self._features(jnp.int32(h), state), float)

    def step(self, key: Array, h: Array | int, state: Array, action: Array) -> Array:
        return jnp.asarray(self._simulator(key, jnp.int32(h), state, action), float)

    def loss_tables(self, name: str, weights: Any) -> Float[np.ndarray, "K H d"]:
        """Check `weights` on sampled states and bring them to `[K, H, d]`."""
        weights = checks.numeric_or_traced(name, weights)
        shape = (self.horizon, self.dimension)
        if weights.shape[-2:] != shape or weights.ndim > 3:
            raise checks.wrong_shape(name, weights, f"[H, d] or [K, H, d], with (H, d) = {shape}")
        if checks.is_traced([weights, self.probes]):
            weights, probes = (jnp.asarray(x, float) for x in (weights, self.probes))
            weights = weights.reshape(-1, *shape)
            losses = einsum("khd,nhad->khna", weights, probes)
            return jnp.where((jnp.abs(losses - 0.5) <= 0.5 + 1e-4).all(), weights, jnp.nan)  # type: ignore[return-value]
        weights = checks.finite(name, weights).reshape(-1, *shape)
        for h in range(self.horizon):
            losses = weights[:, h] @ np.asarray(self.probes)[:, h].reshape(-1, self.dimension).T
            worst = np.take_along_axis(losses, np.abs(losses - 0.5).argmax(1)[:, None], 1)[:, 0]
            problem = f"gives a loss of {{}} in layer {h}; losses must lie in [0, 1], so rescale it"
            checks.refuse_any(np.abs(worst - 0.5) > 0.5 + 1e-4, name, worst, problem)
        return weights

    def rollout(
        self, key: Array, act: Callable[[Array, int, Array], Array]
    ) -> tuple[Array, Array, Float[Array, "H A d"]]:
        """The states, actions and features of one episode under `act(key, h, state)`."""
        keys = jax.random.split(key, (self.horizon, 2))
        states, actions = [self.start(keys[-1, 1])], []
        for h in range(self.horizon):
            actions.append(act(keys[h, 0], h, states[h]))
            if h + 1 < self.horizon:
                states.append(self.step(keys[h, 1], h, states[h], actions[h]))
        features = [self.features(h, state) for h, state in enumerate(states)]
        return jnp.stack(states), jnp.stack(actions), jnp.stack(features)

    def explore(self, key: Array, episodes: int) -> tuple[Array, Float[Array, "episodes H A d"]]:
        """The actions of uniform play, and the features of the states that it meets."""

        def act(key: Array, h: int, state: Array) -> Array:
            return jax.random.randint(key, (), 0, self.actions, jnp.int32)

        keys = jax.random.split(key, episodes)
        return jax.jit(jax.vmap(lambda key: self.rollout(key, act)[1:]))(keys)

    def _check_functions(self) -> int:
        key = jax.random.key(0)
        try:
            state = jax.eval_shape(self.start, key)
            features = jax.eval_shape(self.features, 0, state)
            following = jax.eval_shape(self.step, key, 0, state, jnp.int32(0))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(
                f"write features, simulator and start with jax.numpy: {reason}"
            ) from error
        if features.ndim != 2 or features.shape[1] != self.dimension:
            expected = f"[A, d], with d = {self.dimension} as in loss_weights"
            raise checks.wrong_shape("features(h, state)", features, expected)
        if following.shape != state.shape:
            raise checks.wrong_shape(
                "the simulator's result", following, f"{state.shape}, as start"
            )
        return features.shape[0]
