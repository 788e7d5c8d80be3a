"""Algorithm 1 and the appendix's procedures, line by line."""

import numpy as np


def greedy(f, p, epsilon, maximize):
    if p.sum() == 0:  # the one departure: a pair never visited allows every distribution
        return f.max() if maximize else f.min()
    p, epsilon = p.copy(), epsilon.copy()
    order = np.argsort(f if maximize else -f)
    low, high = 0, len(f) - 1
    while low < high:
        giver, taker = order[low], order[high]
        give, take = min(p[giver], epsilon[giver]), min(1 - p[taker], epsilon[taker])
        p[giver] -= min(give, take)
        p[taker] += min(give, take)
        if give <= take:
            epsilon[taker] -= give
            low += 1
        else:
            epsilon[giver] -= take
            high -= 1
    return p @ f


class Algorithm1:
    def __init__(self, mdp, T, eta=None, gamma=None, delta=0.05, **options):
        self.mdp, self.sizes = mdp, mdp.layer_sizes
        H, S, A = mdp.shape
        X = np.count_nonzero(mdp.start) + sum(self.sizes[1:]) + 1
        self.eta = eta or min(1 / (24 * H**3), 1 / np.sqrt(X * A * H * T))
        self.gamma = gamma or 2 * self.eta * H
        self.log = np.log(T * X * A / delta)
        self.bonus_scale = options.get("bonus_scale", 1)
        self.confidence_scale = options.get("confidence_scale", 1)
        self.dilation = options.get("dilation", 1 + 1 / H)
        self.known = options.get("transitions") == "known"
        self.sums = np.zeros((H, S, A))
        self.N, self.N_before = np.zeros((H, S, A)), np.zeros((H, S, A))
        self.moves = np.zeros((H, S, A, S))
        self.P = mdp.transitions if self.known else np.zeros((H, S, A, S))
        self.conf = np.zeros((H, S, A, S))

    @property
    def policy(self):
        weights = np.exp(-self.eta * (self.sums - self.sums.min(-1, keepdims=True)))
        return weights / weights.sum(-1, keepdims=True)

    def best(self, f, h, x, a, maximize):
        n = self.sizes[h + 1]
        return greedy(f[:n], self.P[h, x, a, :n], self.conf[h, x, a, :n], maximize)

    def comp_bound(self, pi, maximize):
        H, S, A = pi.shape
        bound = np.zeros((H, S, A))
        for layer, target in np.ndindex(H, S):
            f = np.eye(S)[target]
            for h in reversed(range(layer)):
                rows = [[self.best(f, h, x, a, maximize) for a in range(A)] for x in range(S)]
                f = (pi[h] * rows).sum(-1)
            bound[layer, target] = pi[layer, target] * (self.mdp.start @ f)
        return bound

    def step(self, pi, x, a, losses):
        """Steps 2 and 3: the losses for exponential weights."""
        H, S, A = pi.shape
        upper, lower = self.comp_bound(pi, True), self.comp_bound(pi, False)
        Q = np.zeros((H, S, A))
        for h in range(H):
            Q[h, x[h], a[h]] = losses[h:].sum() / (upper[h, x[h], a[h]] + self.gamma)
        b = (pi * (3 * self.gamma * H + H * (upper - lower)) / (upper + self.gamma)).sum(-1)
        B = np.repeat(self.bonus_scale * b[..., None], A, -1)
        for h in reversed(range(H - 1)):
            f = (pi[h + 1] * B[h + 1]).sum(-1)
            for s, c in np.ndindex(S, A):
                B[h, s, c] += self.dilation * self.best(f, h, s, c, True)
        return Q - B

    def radius(self, n):
        return 4 * np.sqrt(self.P * self.log / n) + 28 * self.log / (3 * n)

    def learn(self, x, a, losses):
        self.sums += self.step(self.policy, x, a, losses)
        h = np.arange(len(x))
        self.N[h, x, a] += 1
        self.moves[h[:-1], x[:-1], a[:-1], x[1:]] += 1
        if not self.known and any(self.N[h, x, a] >= np.maximum(1, 2 * self.N_before[h, x, a])):
            self.N_before = self.N.copy()
            n = np.maximum(1, self.N)[..., None]
            self.P = self.moves / n
            self.conf = self.confidence_scale * self.radius(n)
