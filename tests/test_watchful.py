import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.noisy import LiteralWatchful
from reference.programs import play

import dilated_jax as dj
from dilated_jax.adversaries import Adaptive, Stochastic
from dilated_jax.batching.control import batch_cond
from dilated_jax.learners import Predictive, Trajectory, Watchful
from study.opponents import hidden_change


def awkward():
    """Unavailable actions and padded layers."""
    base = dj.mdps.random(3, 4, 3, layer_sizes=[1, 3, 2], seed=2)
    available = np.array([[1, 0, 1], [0, 1, 1], [1, 1, 1], [1, 1, 1]], bool)
    return dj.MDP(base.transitions, base.losses, layer_sizes=[1, 3, 2], available=available)


@pytest.mark.parametrize(
    ("mdp", "options", "cause"),
    [
        (dj.mdps.gridworld(4, 3, 4, slip=0.4), {"threshold": 4}, "change"),
        (dj.mdps.random(2, 2, 2), {"doubt_scale": 1, "exploration": 1, "threshold": 3}, "reaction"),
        (awkward(), {"threshold": 5}, "change"),
    ],
    ids=["sparse and pooled", "dense", "awkward"],
)
def test_every_episode_matches_the_recipe(float64, mdp, options, cause):
    learner, rng = Watchful(**options), np.random.default_rng(0)
    agent = dj.Agent(learner, dj.Problem.from_mdp(mdp, 150, learner.needs))
    literal = LiteralWatchful(mdp, 150, **options)
    for t in range(150):
        if cause == "reaction":
            losses = literal.policy if t >= 10 else mdp.losses[0]
        else:
            losses = mdp.losses[0] * (1 if t < 20 else rng.uniform(0.6 * (t < 50), 1, mdp.shape))
        trajectory = play(mdp, literal.policy, losses, rng)
        agent.learn(*trajectory)
        literal.learn(*trajectory)
        assert_allclose(agent.policy, literal.policy, atol=1e-6)
    assert agent.state.alarm == literal.alarm and 20 < literal.alarm < 130
    assert max(literal.evidence, key=literal.evidence.get) == cause


def test_later_plans_are_rarer_and_match_too(float64):
    mdp, rng, T = dj.mdps.random(2, 2, 2), np.random.default_rng(0), 30_000
    agent, literal = dj.Agent(Watchful(), dj.Problem.from_mdp(mdp, T)), LiteralWatchful(mdp, T)
    for first in (0, 250, 1020, 20_000):
        agent.episode = literal.t = first
        changes = 0
        for _ in range(24):
            before, coins = agent.policy, (rng.random(mdp.shape) < mdp.losses[0]).astype(float)
            trajectory = play(mdp, literal.policy, coins, rng)
            agent.learn(*trajectory)
            literal.learn(*trajectory)
            assert_allclose(agent.policy, literal.policy, atol=1e-6)
            changes += (before != agent.policy).any()
    assert changes == 3


def test_a_run_does_not_depend_on_who_else_has_rung(float64):
    """The batch is calm, then mixed, then all rung. An agent plays each run's episodes alone."""
    mdp, learner, rng = awkward(), Watchful(threshold=5), np.random.default_rng(1)
    problem = dj.Problem.from_mdp(mdp, 150, learner.needs)
    agents = [dj.Agent(learner, problem) for _ in range(2)]
    states = jax.tree.map(lambda *x: np.stack(x), *(agent.state for agent in agents))
    update = jax.jit(jax.vmap(learner.update, (None, 0, 0, None, None)))
    for t in range(150):
        episodes = [
            play(mdp, agent.policy, abs((t >= change) - mdp.losses[0]), rng)
            for agent, change in zip(agents, (25, 80), strict=True)
        ]
        batch = Trajectory(*map(np.stack, zip(*episodes, strict=True)))
        states = update(problem, states, batch, np.int32(t), jax.random.key(0))[0]
        policies = np.where(
            np.array(states.alarm)[:, None, None, None],
            states.predictive.policy,
            states.calm.policy,
        )
        for agent, episode, policy in zip(agents, episodes, policies, strict=True):
            agent.learn(*episode)
            assert_allclose(policy, agent.policy, atol=1e-8)
    assert 25 < states.alarm[0] < 80 < states.alarm[1] < 140


@pytest.mark.parametrize(
    ("vote", "flags", "done"), [("any", [0, 1], 1), ("any", [0, 0], 0), ("all", [0, 1], 0)]
)
def test_a_batch_works_or_skips_as_one(vote, flags, done):
    def step(flag, x):
        return batch_cond(getattr(jax.numpy, vote), flag, lambda x, y: x + y, x, np.float32(1))

    assert jax.vmap(step)(np.array(flags, bool), np.zeros(2, "f")).tolist() == [done] * 2


def test_it_beats_predictive_on_noise_and_keeps_up_with_it_against_change():
    mdp, T = dj.mdps.random(3, 3, 3, tables=3, seed=50), 10_000
    opponents = [Stochastic(), hidden_change(T), Adaptive()]
    results = dj.run(mdp, [Watchful(), Predictive()], opponents, episodes=T, records=1)
    table = dj.summarize(results).pivot(
        index="adversary", columns="learner", values="relative_regret"
    )
    assert table.watchful["stochastic"] < 0.6 * table.predictive["stochastic"]
    assert (table.watchful < table.predictive + 0.05).all()
    noise, change, adaptive = results.alarm.sel(learner="watchful")
    assert noise.isnull().all() and (change > T // 4).all() and (adaptive < T).all()
    assert results.alarm.sel(learner="predictive").isnull().all()
