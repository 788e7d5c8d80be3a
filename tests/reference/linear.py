"""The linear algorithms' formulas, as the paper prints them."""

import numpy as np
from scipy.special import softmax


def geometric_resampling(features, gamma):
    identity, outputs = np.eye(features.shape[-1]), []
    for row in features:
        product, series = identity, identity
        for phi in row:
            product = product @ (identity - (gamma * identity + np.outer(phi, phi)) / 2)
            series = series + product
        outputs.append(series / 2)
    return np.mean(outputs, 0)


def resampling_mean(covariance, gamma, N):
    identity = np.eye(len(covariance))
    matrix = gamma * identity + covariance
    return np.linalg.inv(matrix) @ (identity - np.linalg.matrix_power(identity - matrix / 2, N + 1))


def covariances(mdp, policy):
    here, result = mdp.start, []
    for h in range(mdp.horizon):
        pairs = here[:, None] * policy[h]
        result.append(np.einsum("xa,xai,xaj->ij", pairs, mdp.features[h], mdp.features[h]))
        here = np.einsum("xa,xay->y", pairs, mdp.transitions[h])
    return np.array(result)


def norms(mdp, matrices):
    return np.einsum("hxai,hij,hxaj->hxa", mdp.features, matrices, mdp.features)


def bonus(mdp, matrices, policy, beta):
    squared = norms(mdp, matrices)
    return beta * (squared + (policy * squared).sum(-1, keepdims=True))


class Algorithm5:
    """The linear-MDP learner with every epoch's weights and matrices kept, given its coins."""

    def __init__(self, mdp, c, T):
        self.mdp, self.c, self.T = mdp, c, T
        self.epochs, self.known = [], np.ones((*mdp.shape[:2], 1))

    def cover_policy(self, episodes):
        """π_m, from the trajectories of the policies before it; also sets the known states."""
        (H, S, A), phi, c = self.mdp.shape, self.mdp.features, self.c
        policy, V = np.zeros((H, S, A)), np.zeros(S)
        for h in reversed(range(H)):
            seen = [(phi[h, x[h], a[h]], V[x[h + 1]] if h + 1 < H else 0) for x, a, _ in episodes]
            gram = np.eye(phi.shape[-1]) + sum(np.outer(f, f) for f, _ in seen) / c.N0
            theta = np.linalg.solve(gram, sum((f * v for f, v in seen), 0 * gram[0]) / c.N0)
            squared = np.einsum("xai,ij,xaj->xa", phi[h], np.linalg.inv(gram), phi[h])
            reward = np.interp(squared - c.alpha / c.M0, [-1 / self.T, 0], [0, 1])
            Q = reward + c.xi * np.sqrt(squared) + phi[h] @ theta
            policy[h], V = np.eye(A)[Q.argmax(-1)], np.minimum(Q, H).max(-1)
            self.known[h, :, 0] = (c.M0 * squared <= c.alpha).all(-1)
        return policy

    @property
    def policy(self):
        scores = np.zeros(self.mdp.shape)
        for weights, matrices in self.epochs:
            b = self.known * bonus(
                self.mdp, matrices, softmax(-self.c.eta * scores, -1), self.c.beta
            )
            scores += np.einsum("hxad,hd->hxa", self.mdp.features, weights) - b
        return softmax(-self.c.eta * scores, -1)

    def learn(self, episodes, order, hand_over):
        c, H, phi = self.c, self.mdp.horizon, self.mdp.features
        taken = np.array([phi[np.arange(H), x, a] for x, a, _ in episodes])
        first, second = np.split(order, 2)
        samples = taken[first].reshape(c.M, c.N, H, -1)
        inverse = np.array([geometric_resampling(samples[:, :, h], c.gamma) for h in range(H)])
        b = self.known * bonus(self.mdp, inverse, self.policy, c.beta)
        weights = np.zeros(taken.shape[1:])
        for t in second:
            x, a, losses = episodes[t]
            for h in range(H):
                share = 1 if hand_over[t] < 0 else H * (h == hand_over[t])
                D = sum((1 + 1 / H) ** (i - h) * b[i, x[i], a[i]] for i in range(h + 1, H))
                weights[h] += (
                    inverse[h] @ taken[t, h] * share * (losses[h:].sum() - D) / len(second)
                )
        self.epochs.append((weights, inverse))
