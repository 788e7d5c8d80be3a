"""Two learners in a zero-sum game. Each walks in its own MDP, and sees only its own steps.

At each step the first pays the second a price that depends on both their states and actions, so
each one's losses are the mean price against the other's policy. The exploitability of their mean
play is what the two could gain by best replies; at an equilibrium it is 0.
"""

import jax
import jax.numpy as jnp

import dilated_jax as dj

H, S, A, EPISODES = 2, 2, 2, 20_000
mdps = [dj.mdps.random(H, S, A, seed=seed) for seed in (0, 1)]
price = jax.random.uniform(jax.random.key(0), (H, S, A, S, A))


def losses(first, second):
    """Of each player, from their occupancies."""
    return jnp.einsum("hxayb,hyb->hxa", price, second), jnp.einsum(
        "hxayb,hxa->hyb", 1 - price, first
    )


class Told:
    """An adversary whose memory is the next table of losses."""

    def prepare(self, mdp, episodes):
        return jnp.zeros(mdp.shape)

    def init(self, data, key):
        return data

    def losses(self, data, round):
        return round.memory


games = [dj.Game(mdp, dj.learners.Predictive(), Told(), episodes=EPISODES) for mdp in mdps]


def episode(states, _):
    policies = [games[i].policy(states[i]) for i in (0, 1)]
    played = [dj.kernels.occupancy(policies[i], mdps[i].transitions, mdps[i].start) for i in (0, 1)]
    tables = losses(*played)
    return [games[i].step(states[i]._replace(memory=tables[i]))[0] for i in (0, 1)], played


def exploitability(first, second):
    """The two players' losses always add up to H."""
    return H - sum(map(dj.Game.best_loss, games, losses(first, second)))


states = [games[i].init(jax.random.key(i)) for i in (0, 1)]
_, (firsts, seconds) = jax.lax.scan(episode, states, length=EPISODES)
for t in (1, 200, EPISODES):
    gap = exploitability(firsts[:t].mean(0), seconds[:t].mean(0))
    print(f"exploitability after {t:,} episodes: {gap:.4f}")
