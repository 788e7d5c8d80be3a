"""Answers from an LP solver and from enumeration."""

import itertools

import numpy as np
from scipy.optimize import linprog


def best_expectation(values, lower, upper, sign=1):
    ones = np.ones((1, len(values)))
    bounds = list(zip(lower, upper, strict=True))
    return -sign * linprog(-sign * values, A_eq=ones, b_eq=[1], bounds=bounds).fun


def best_total(reward, policy, lower, upper, start):
    """The largest Σ q(x, a) reward(x, a), as one LP over the flows q(h, x, a, y)."""
    index = np.arange(lower.size).reshape(lower.shape)

    def flow(entries):
        row = np.zeros(lower.size)
        row[entries.ravel()] = 1
        return row

    equal, levels, below = [], [], []
    for h, x, a in np.ndindex(policy.shape):
        out = flow(index[h, x, a])
        equal.append(out - policy[h, x, a] * flow(index[h - 1, :, :, x]) if h else out)
        levels.append(0 if h else start[x] * policy[h, x, a])
        for y in range(lower.shape[-1]):
            one = flow(index[h, x, a, y])
            below += [one - upper[h, x, a, y] * out, lower[h, x, a, y] * out - one]
    cost = -np.broadcast_to(reward[..., None], lower.shape).ravel()
    return -linprog(cost, below, np.zeros(len(below)), equal, levels).fun


def paths(policy, transitions, start):
    """Every possible trajectory: its probability, its states and its actions."""
    H, S, A = policy.shape
    for states in itertools.product(range(S), repeat=H):
        for actions in itertools.product(range(A), repeat=H):
            x, a, h = np.array(states), np.array(actions), np.arange(H)
            moves = transitions[h[:-1], x[:-1], a[:-1], x[1:]]
            if chance := start[x[0]] * policy[h, x, a].prod() * moves.prod():
                yield chance, x, a


def q_values(mdp, policy, losses, dilation=1.0):
    q = np.array(losses, float)
    for h in reversed(range(len(q) - 1)):
        q[h] += dilation * mdp.transitions[h] @ (policy[h + 1] * q[h + 1]).sum(-1)
    return q


def expected_loss(mdp, policy, losses):
    return mdp.start @ (policy[0] * q_values(mdp, policy, losses)[0]).sum(-1)


def best_by_enumeration(mdp, losses):
    H, S, A = mdp.shape
    choices = itertools.product(range(A), repeat=H * S)
    return min(expected_loss(mdp, np.eye(A)[np.reshape(c, (H, S))], losses) for c in choices)


def play(mdp, policy, losses, rng):
    """One episode's states, actions and losses."""
    states, actions, odds = [], [], mdp.start
    for h in range(mdp.horizon):
        states.append(rng.choice(mdp.states, p=odds))
        row = np.asarray(policy[h, states[h]], float)
        actions.append(rng.choice(mdp.actions, p=row / row.sum()))
        odds = mdp.transitions[h, states[h], actions[h]]
    return np.array(states), np.array(actions), losses[np.arange(mdp.horizon), states, actions]


def random_bounds(rng, H, S, A):
    """A policy, transitions, and bounds around them with unvisited and exact rows among them."""
    truth = rng.dirichlet(np.ones(S), (H, S, A))
    radius = rng.random((H, S, A, S)) * rng.choice([0, 0.3 / S, 2 / S], (H, S, A, 1))
    radius[rng.random((H, S, A)) < 0.15] = 1
    policy = rng.dirichlet(np.ones(A), (H, S))
    return policy, truth, np.maximum(truth - radius, 0), np.minimum(truth + radius, 1)
