"""The watchful learner and its rivals as the docs state them, one pair at a time."""

import math
from collections import defaultdict

import numpy as np

from reference.predictive import LiteralPredictive


class Seen:
    """Every loss and move so far."""

    def __init__(self, mdp, share_layers):
        self.shape, self.t = mdp.shape, 0
        self.available = np.ones(mdp.shape, bool) if mdp.available is None else mdp.available
        self.pooled_moves = share_layers and mdp.stationary
        self.pooled = self.pooled_moves and (mdp.losses == mdp.losses[:, :1]).all()
        self.moves, self.history = np.zeros((*mdp.shape, mdp.states)), defaultdict(list)
        self.following, self.planned, self.since = defaultdict(list), 0, defaultdict(int)

    def pair(self, h, x, a):
        return 0 if self.pooled else h, x, a

    def losses(self, h, x, a):
        return np.array(self.history[self.pair(h, x, a)])

    def counts(self, h, x, a):
        return self.moves[:, x, a].sum(0) if self.pooled_moves else self.moves[h, x, a]

    def row(self, h, x, a):
        n = self.counts(h, x, a).sum()
        return self.counts(h, x, a) / max(n, 1), n

    def see(self, states, actions, losses, urgent=False):
        """Also decides whether a held policy is `due` for a plan."""
        self.t += 1
        pairs = list(map(self.pair, range(len(states)), states, actions))
        visits = [(self.since[p], len(self.history[p]) - self.since[p]) for p in pairs]
        self.due = any(since and since >= before / 2 for since, before in visits)
        self.due |= urgent or self.t - self.planned >= self.t / 10
        for pair in pairs:
            self.since[pair] += 1
        if self.due:
            self.planned, self.since = self.t, defaultdict(int)
        for h, (x, a) in enumerate(zip(states, actions, strict=True)):
            self.following[pairs[h]].append(states[h + 1] if h + 1 < len(states) else -1)
            self.history[self.pair(h, x, a)].append(losses[h])
            if h + 1 < len(states):
                self.moves[h, x, a, states[h + 1]] += 1

    def optimal(self, backup):
        q, values = np.full(self.shape, np.inf), np.zeros(self.shape[1])
        for h in reversed(range(len(q))):
            for x, a in np.argwhere(self.available[h]):
                q[h, x, a] = backup(h, x, a, values)
            values = q[h].min(-1)
        return q


class LiteralWatchful(Seen):
    def __init__(self, mdp, episodes, share_layers=True, **options):
        super().__init__(mdp, share_layers)
        self.doubt_scale = options.get("doubt_scale", 0.8)
        self.sharpness = options.get("sharpness", 0.8)
        self.exploration = options.get("exploration", 0.4)
        self.threshold = options.get("threshold", np.log(mdp.horizon * episodes) + 3)
        self.hold, self.outcomes = options.get("hold"), options.get("outcomes")
        self.after = LiteralPredictive(mdp, share_layers=share_layers)
        self.policy, self.alarm = self.after.policy.copy(), None
        self.episodes, self.chances, self.scores = defaultdict(list), {}, []
        self.guesses, self.wealth = defaultdict(float), defaultdict(float)

    def learn(self, states, actions, losses):
        if self.alarm:
            self.after.learn(states, actions, losses)
            return
        steps = list(zip(range(len(states)), states, actions, strict=True))
        self.evidence = self.watch(steps, losses)
        before = {self.pair(*step): self.losses(*step) for step in steps}
        pairs = np.prod(self.shape[1:] if self.pooled else self.shape)
        rare = [s for s in steps if self.policy[s] < 1 / pairs and len(self.losses(*s))]
        lucky = any(losses[s[0]] < self.losses(*s).mean() - 1e-4 for s in rare)
        self.see(states, actions, losses, lucky)
        for pair, old in before.items():
            new = self.losses(*pair)
            if len(old) and new.var() > 4 * old.var() + 1e-6 and new.mean() < old.mean():
                self.episodes[pair] = []
            self.episodes[pair] += [self.t] * (len(new) - len(old))
        if self.due if self.hold else self.t % min(8, 1 + math.isqrt(self.t) // 16) == 0:
            self.plan()
        if max(self.evidence.values()) > self.threshold:
            self.alarm, self.after.policy, self.after.moves = self.t, self.policy, self.moves
            for step in np.ndindex(self.shape):
                if len(past := self.losses(*step)):
                    self.after.own[step] = past.mean()
                    self.after.earlier[step] = min(len(past), 10)

    def watch(self, steps, losses):
        score = 0
        for step, loss in zip(steps, losses, strict=True):
            z = self.policy[step] - self.chances.setdefault(step, self.policy[step])
            self.chances[step] += 0.1 * z
            if not len(past := self.losses(*step)):
                continue
            mean, r = past.mean(), loss - past.mean()
            score += z * (r - 0.1 * z)
            for rate in (0.1, 0.01):
                g = self.guesses[step, rate]
                limits = -0.9 / min(1, 1.1 - mean), 0.9 / min(1, mean + 0.1)
                stake = np.clip(g / (past.var() + g**2 + 1e-9), *limits)
                self.wealth[step, rate] = max(0, self.wealth[step, rate] + np.log(1 + stake * r))
                self.guesses[step, rate] += rate * (r - g)
        self.scores.append(score)
        pairs = np.prod(self.shape[1:] if self.pooled else self.shape)
        reaction = max(0, sum(self.scores)) ** 2 / (1.6 * (np.square(self.scores).sum() + 0.1))
        return {"change": max(self.wealth.values(), default=0), "reaction": reaction - pairs / 8}

    def by_outcome(self, pair):
        """Each next state's mean loss, the squares about those, and their degrees of freedom."""
        past, following = np.array(self.history[pair]), np.array(self.following[pair])
        seen = set(following) - {-1} if self.outcomes else set()
        means = {y: past[following == y].mean() for y in seen}
        centres = [means[y] if y in means else past.mean() for y in following]
        paid = np.array([means.get(y, 0) for y in range(self.shape[1])])
        return paid, ((past - centres) ** 2).sum(), len(past) - max(1, len(means))

    def plan(self):
        H, S, A = self.shape
        spreads = [self.by_outcome(pair)[1:] for pair in list(self.history)]
        variances = [squares / freedom for squares, freedom in spreads if freedom > 0]
        typical, U = (0.25 + sum(variances)) / (1 + len(variances)), np.zeros(S)
        sharpness = self.sharpness * np.cbrt(self.t)
        stray = min(1, self.exploration / (H * np.sqrt(self.t)))
        for h in reversed(range(H)):
            M, doubt = np.zeros((2, S, A))
            for x, a in np.ndindex(S, A):
                (p, n), past = self.row(h, x, a), self.losses(h, x, a)
                M[x, a], variance = p @ U if n else U.min(), 0
                paid, squares, _ = self.by_outcome(self.pair(h, x, a))
                if n:
                    variance += p @ (paid + U - p @ (paid + U)) ** 2 / n
                    doubt[x, a] += 0.3 * (p @ U - U.min()) / n**2
                if k := len(past):
                    c = np.sqrt(np.array(self.episodes[self.pair(h, x, a)]) / self.t).sum()
                    variance += (squares + 2 * typical) / (k + 2) / c
                    doubt[x, a] += 0.1 * past.mean() / c
                    M[x, a] += past.mean()
                doubt[x, a] += self.doubt_scale * np.sqrt(variance)
            M = np.maximum(U.min(), M - doubt)
            for x in range(S):
                allowed = self.available[h, x]
                m = M[x, allowed]
                weights = np.exp(-sharpness * (m - m.min()) / (doubt[x, allowed] + 1e-9))
                soft = weights / weights.sum()
                self.policy[h, x, allowed] = (1 - stray) * soft + stray / allowed.sum()
                U[x] = soft @ m


def bernstein_values(seen, episodes, paper):
    H, S, A = seen.shape
    L = np.log(5 * H * S * A * episodes / 0.05)

    def backup(h, x, a, V):
        (p, n), past, least = seen.row(h, x, a), seen.losses(h, x, a), 0 if paper else V.min()
        if not (k := len(past)):
            return least
        following = p @ V if n else least
        variance = p @ (V - following) ** 2 + past.var()
        if paper:
            bonus = np.sqrt(8 * L * variance / k) + 14 * H * L / (3 * k)
            if h + 1 < H:
                N = [max(1, sum(len(seen.losses(h + 1, y, b)) for b in range(A))) for y in range(S)]
                unsure = np.minimum(100**2 * H**3 * S**2 * A * L**2 / np.array(N), H**2)
                bonus += np.sqrt(8 * p @ unsure / k)
            bonus *= paper
        else:
            bonus = np.sqrt(variance / k) + 0.9 * (1 + 0.012 * (following - least)) / k
        return max(least, past.mean() + following - bonus)

    return seen.optimal(backup)


def posterior_values(seen, rng, data_weight, move_prior, loss_prior):
    rows, means = {}, {}

    def backup(h, x, a, V):
        past, counts = seen.losses(h, x, a), seen.counts(h, x, a)
        high, low = loss_prior + data_weight * np.array([past.sum(), (1 - past).sum()])
        row = rng.dirichlet(data_weight * counts + move_prior / len(V))
        row = rows.setdefault((0 if seen.pooled_moves else h, x, a), row)
        return means.setdefault(seen.pair(h, x, a), rng.beta(high, low)) + row @ V

    return seen.optimal(backup)


class LiteralQLearning:
    def __init__(self, mdp, bonus, restart):
        self.available = np.ones(mdp.shape, bool) if mdp.available is None else mdp.available
        self.bonus, self.restart, self.t = bonus, restart, 0
        self.forget()

    def forget(self):
        self.q, self.visits = np.where(self.available, 0, np.inf), defaultdict(int)

    def learn(self, states, actions, losses):
        H, self.t = len(states), self.t + 1
        for h, step in enumerate(zip(range(H), states, actions, strict=True)):
            n = self.visits[step] = self.visits[step] + 1
            value = max(0, self.q[h + 1, states[h + 1]].min()) if h + 1 < H else 0
            rate, target = (H + 1) / (H + n), losses[h] + value - self.bonus / np.sqrt(n)
            self.q[step] = (1 - rate) * self.q[step] + rate * target
        if self.restart and self.t % self.restart == 0:
            self.forget()
