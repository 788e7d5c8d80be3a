"""Dynamic programming on the host, in float64."""

import numpy as np
from jaxtyping import Float

from dilated_jax.mdps.finite import MDP


def _expected(mdp: MDP, h: int, values: Float[np.ndarray, "N S"]) -> Float[np.ndarray, "N S A"]:
    rows = mdp.transitions[h].reshape(-1, mdp.states)
    return (values @ rows.T).reshape(-1, mdp.states, mdp.actions)


def best_policy(
    mdp: MDP, losses: Float[np.ndarray, "N H S A"]
) -> tuple[Float[np.ndarray, "N"], Float[np.ndarray, "N H S A"]]:
    """For each of N tables, the least expected loss and a deterministic policy that has it."""
    values = np.zeros((len(losses), mdp.states))
    choices = np.empty(losses.shape[:-1], int)
    for h in reversed(range(mdp.horizon)):
        q = losses[:, h] + _expected(mdp, h, values)
        choices[:, h] = q.argmin(-1)
        values = np.take_along_axis(q, choices[:, h, :, None], -1)[..., 0]
    return values @ mdp.start, np.eye(mdp.actions)[choices]


def occupancies(mdp: MDP, policies: Float[np.ndarray, "N H S A"]) -> Float[np.ndarray, "N H S A"]:
    result = np.empty(policies.shape)
    here = mdp.start
    for h in range(mdp.horizon):
        result[:, h] = here[..., None] * policies[:, h]
        here = result[:, h].reshape(len(policies), -1) @ mdp.transitions[h].reshape(-1, mdp.states)
    return result
