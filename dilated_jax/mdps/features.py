"""Features of finite MDPs: one-hot ones, how linear an MDP is, and random linear losses."""

import copy

import numpy as np
from jaxtyping import Float

from dilated_jax.errors import InputError
from dilated_jax.limits import check_memory
from dilated_jax.mdps import checks
from dilated_jax.mdps.finite import MDP

LINEAR_ROUNDING = 1e-4


def one_hot(mdp: MDP) -> MDP:
    """The same MDP with one feature for each state-action pair, in which everything is linear.

    Args:
        mdp: a finite MDP, which is left as it is. Its own features, if any, are not kept.
    """
    pairs = mdp.states * mdp.actions
    check_memory("one-hot features", 24 * mdp.horizon * pairs**2, "give the MDP features")
    result = copy.copy(mdp)
    identity = np.eye(pairs).reshape(mdp.states, mdp.actions, pairs)
    result.features = identity * mdp.exists[..., None, None]
    return result


def residual(mdp: MDP, tables: Float[np.ndarray, "layers S A n"]) -> float:
    """The largest error of a least-squares fit of `tables` by the features, layer by layer."""
    worst = 0.0
    for h, table in enumerate(tables):
        features = mdp.layer_features(h)
        targets = table[: mdp.layer_sizes[h]].reshape(len(features), -1)
        fitted = features @ np.linalg.lstsq(features, targets, rcond=1e-6)[0]
        worst = max(worst, float(np.abs(fitted - targets).max()))
    return worst


def random_linear_losses(mdp: MDP, rng: np.random.Generator) -> Float[np.ndarray, "H S A"]:
    """A mixture of two random corners of the set of linear losses within [0, 1]."""
    from scipy.optimize import LinearConstraint, milp

    if checks.is_traced(mdp.features):
        raise InputError(
            "random tables that are linear in the features need concrete features; give the MDP "
            "its own loss tables, and leave out `tables`"
        )
    losses = np.zeros(mdp.shape)
    for h in range(mdp.horizon):
        features = mdp.layer_features(h)
        within = LinearConstraint(features, 0, 1)
        for share in rng.dirichlet([2, 2]):
            direction = rng.normal(size=len(features))
            cost = (direction - direction.mean()) @ features
            corner = features @ milp(cost, constraints=within, bounds=(-np.inf, np.inf)).x
            losses[h, : mdp.layer_sizes[h]] += share * corner.reshape(-1, mdp.actions)
    if losses.max() < LINEAR_ROUNDING:
        raise InputError(
            "no random losses that are linear in these features lie in [0, 1]; "
            "add a constant feature, or give the MDP its own tables"
        )
    return np.clip(losses, 0, 1)
