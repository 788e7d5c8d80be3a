"""What the public kernels refuse. Shapes are always checked, and values where they are concrete."""

import chex
import jax
import numpy as np
from jax import Array

from dilated_jax.batching.meshes import on_any_mesh
from dilated_jax.errors import InputError

TOLERANCE = 0.02  # wide enough for rounded tables, and for the steps of finite differences


def check_shapes(policy: Array, *transitions: Array) -> None:
    """The last layer's transitions are not used, and may be left out."""
    chex.assert_rank(policy, 3)
    horizon, states, actions = policy.shape
    chex.assert_shape(transitions, ({horizon, horizon - 1}, states, actions, states))


def used_bounds(policy: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds without their last layer, once they have been checked."""
    check_shapes(policy, lower, upper)
    used = slice(len(policy) - 1)
    lower, upper = on_any_mesh(lambda lower, upper: (lower[used], upper[used]))(lower, upper)
    check_bounds(lower, upper)
    return lower, upper


def check_bounds(lower: Array, upper: Array) -> None:
    """Each row must admit a distribution, or be all zeros, as for a pair that does not exist."""
    low, high = _concrete(lower), _concrete(upper)
    if low is not None:
        _refuse(~(low >= -TOLERANCE), "lower", "is negative or NaN", "clip the bounds to [0, 1]")
        _refuse(low.sum(-1) > 1 + TOLERANCE, "lower", "sums to more than 1", _NO_DISTRIBUTION)
    if high is not None:
        _refuse(~np.isfinite(high), "upper", "is not finite", "clip the bounds to [0, 1]")
    if low is not None and high is not None:
        # Where all widths are small, a swap would hide within the usual tolerance.
        swapped = (low >= high).all() and (low > high + 1e-6).mean() > 0.5
        above = low > high + (1e-6 if swapped and low.size > 1 else TOLERANCE)
        _refuse(above, "lower", "is above upper", "pass the lower bounds first")
    if high is not None:
        short = (high.sum(-1) < 1 - TOLERANCE) & high.any(-1)
        _refuse(short, "upper", "sums to less than 1", _NO_DISTRIBUTION)


_NO_DISTRIBUTION = "no distribution over the last axis, the next state, lies within these bounds"


def check_policy(policy: Array) -> None:
    if (table := _concrete(policy)) is not None:
        wrong = ~(abs(table.sum(-1) - 1) <= TOLERANCE) | (table < -TOLERANCE).any(-1)
        mend = "each state needs probabilities that sum to 1 over the last axis"
        _refuse(wrong & table.any(-1), "policy", "is not a distribution", mend)


def check_series(features: Array, gamma: Array) -> None:
    """A factor (1 - γ/2) I - φ φᵀ / 2 must shrink what it multiplies, or the series diverges."""
    rows, ridge = _concrete(features), _concrete(gamma)
    if ridge is not None and not -TOLERANCE <= ridge < 4:
        raise InputError(f"gamma is {ridge:g}; the series converges only for 0 <= gamma < 4")
    if rows is not None:
        long = ~((rows**2).sum(-1) + (0 if ridge is None else ridge) < 4)
        mend = "scale the features to a norm of at most 1, as the paper assumes"
        _refuse(long, "features", "is NaN, or so long that the series can diverge", mend)


def _concrete(array: Array) -> np.ndarray | None:
    known = not isinstance(array, jax.core.Tracer) and getattr(array, "is_fully_addressable", True)
    return np.asarray(array, float) if known else None


def _refuse(wrong: np.ndarray, name: str, fault: str, mend: str) -> None:
    if wrong.any():
        place = np.argwhere(wrong)[0].tolist() or ""
        raise InputError(f"{name}{place} {fault}; {mend}")
