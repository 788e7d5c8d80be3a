"""A compiled loop needs a state that keeps its shapes and types, which Python's does not."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dilated_jax.errors import InputError

MOST_ROUNDS = 16  # a type may pass from one entry of the state to the next in each


def stable_spec(who: str, init: Callable[[], Any], update: Callable[[Any], Any]) -> Any:
    """The shapes and types at which a state settles: `init` may give 0 where `update` gives 0.5."""
    spec = jax.eval_shape(lambda: only_arrays(f"{who}'s init", init()))
    for _ in range(MOST_ROUNDS):
        given = jax.tree.map(lambda x: _like(x.shape, x.dtype, x.weak_type), spec)
        after = jax.eval_shape(update, spec)
        structures: Any = [jax.tree.structure(state) for state in (spec, after)]
        if structures[0] != structures[1]:
            raise InputError(
                f"{who}'s init returns {structures[0]}, but its update returns "
                f"{structures[1]}; give both the same structure"
            )
        following = jax.tree.map_with_path(lambda *x: _following(who, *x), spec, after)
        if jax.tree.leaves(following) == jax.tree.leaves(given):
            return following
        spec = following
    raise InputError(f"the types of {who}'s state keep changing; give them in init")


def only_arrays(giver: str, tree: Any) -> Any:
    """JAX's own complaint would name neither the user's method nor the entry."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind in "OSU":
            place = f" at {jax.tree_util.keystr(path)}" if path else ""
            raise InputError(
                f"{giver} gives a {type(leaf).__name__}{place}; give arrays, in tuples, dicts or "
                "classes that are registered as pytrees"
            )
    return tree


def _following(who: str, path: Any, old: Any, new: Any) -> jax.ShapeDtypeStruct:
    def fault(before: Any, after: Any) -> InputError:
        return InputError(
            f"{who}'s init gives state{jax.tree_util.keystr(path)} {before}, but its update gives "
            f"it {after}; make the two agree"
        )

    if old.shape != new.shape:
        raise fault(f"the shape {old.shape}", f"the shape {new.shape}")
    weak = old.weak_type and new.weak_type
    if old.dtype == new.dtype:
        return _like(new.shape, new.dtype, weak)
    # A Python number has only a kind, and takes the other's width.
    common = None if _is_key(old) or _is_key(new) else jnp.result_type(*map(_as_type, (old, new)))
    if common is None or (common != new.dtype and not new.weak_type and not _fits(new, old)):
        raise fault(f"the type {old.dtype}", f"the type {new.dtype}")
    return _like(new.shape, common, weak)


def _like(shape: tuple[int, ...], dtype: Any, weak: bool) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype, weak_type=weak)


def _is_key(spec: Any) -> bool:
    return jax.dtypes.issubdtype(spec.dtype, jax.dtypes.prng_key)


def _as_type(spec: Any) -> Any:
    return spec.dtype.type(0).item() if spec.weak_type else spec.dtype


def _fits(narrow: Any, wide: Any) -> bool:
    return all(jnp.issubdtype(x.dtype, jnp.floating) for x in (narrow, wide))


def cast(state: Any, spec: Any) -> Any:
    """`state` in the types that `stable_spec` found, if it was asked."""
    if spec is None:
        return state
    return jax.tree.map(_converted, state, spec)


def _converted(x: Any, to: Any) -> Any:
    if _is_key(to):
        return x
    x = jnp.asarray(x, to.dtype)
    # What began as a Python number must stay as weak as one, or it would widen all that it meets.
    if jax.typeof(to).weak_type and jnp.result_type(zero := _as_type(to)) == to.dtype:
        return jnp.full(x.shape, zero).at[...].set(x)
    return x
