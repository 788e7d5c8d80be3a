import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.programs import play
from reference.tabular import Algorithm1

import dilated_jax as dj
from benchmarks.baseline import run_c_baseline
from dilated_jax.learners import Tabular

TIGHT = {"eta": 0.02, "gamma": 0.01, "confidence_scale": 0.02}


def uneven():
    base = dj.mdps.random(5, 3, 2, layer_sizes=[2, 3, 1, 3, 2], seed=3)
    return dj.MDP(base.transitions, base.losses, start=[0.3, 0.7, 0], layer_sizes=base.layer_sizes)


@pytest.mark.parametrize(
    ("mdp", "options"),
    [
        (dj.mdps.random(3, 3, 2), {}),
        (dj.mdps.random(3, 3, 2), {**TIGHT, "bonus_scale": 0.3, "dilation": 1.1, "delta": 0.5}),
        (dj.mdps.random(3, 3, 2), {**TIGHT, "confidence_scale": 0}),
        (dj.mdps.random(4, 3, 2), {"eta": 0.02, "gamma": 0.01, "transitions": "known"}),
        (dj.mdps.random(4, 8, 2), TIGHT),
        (dj.mdps.random(1, 1, 3), TIGHT),
        (dj.mdps.combination_lock(8, 2), TIGHT),
        (uneven(), TIGHT),
    ],
)
def test_every_episode_matches_the_pseudocode(float64, mdp, options):
    episodes, rng = 80, np.random.default_rng(0)
    learner = Tabular(preset="paper", **options)
    agent = dj.Agent(learner, dj.Problem.from_mdp(mdp, episodes, learner.needs))
    literal = Algorithm1(mdp, episodes, **options)
    for episode in range(episodes):
        trajectory = play(mdp, literal.policy, mdp.losses[episode % len(mdp.losses)], rng)
        agent.learn(*trajectory)
        literal.learn(*trajectory)
        assert_allclose(agent.policy[mdp.exists], literal.policy[mdp.exists], atol=1e-10)
    assert np.ptp(literal.policy) > 1e-3


@pytest.mark.parametrize(("shape", "scale"), [((3, 3, 2), 1), ((3, 3, 2), 0.05), ((4, 9, 2), 0.05)])
def test_mean_loss_agrees_with_the_c_baseline(shape, scale):
    mdp, episodes, seeds = dj.mdps.random(*shape, seed=5), 6000, 64
    theirs = np.array(run_c_baseline(mdp, episodes, seeds, scale)["total_loss"])
    learner = Tabular(preset="paper", confidence_scale=scale)
    final = dj.run(mdp, learner, episodes=episodes, seeds=seeds, records=1).squeeze()
    ours = final.learner_loss.values
    error = np.sqrt((ours.var() + theirs.var()) / seeds)
    assert abs(ours.mean() - theirs.mean()) < 4 * error
    assert final.uniform_loss.mean() - ours.mean() > 20 * error  # so agreement means something


def test_the_learner_is_not_handed_the_mdp():
    problem = dj.Problem.from_mdp(dj.mdps.low_rank(), 10, Tabular().needs)
    assert [leaf.shape for leaf in jax.tree.leaves(problem)] == [(20,)]  # the start distribution


def test_known_transitions_cost_quadratic_work_in_the_states():
    def operations(states):
        learner = Tabular(transitions="known")
        problem = dj.Problem.from_mdp(dj.mdps.random(3, states, 2), 10, learner.needs)
        state, steps = learner.init(problem, jax.random.key(0)), np.zeros(3, int)
        trajectory = dj.learners.Trajectory(steps, steps, np.ones(3))
        lowered = jax.jit(learner.update).lower(problem, state, trajectory, 0, None)
        return lowered.cost_analysis()["flops"]

    assert operations(200) < 4.5 * operations(100)


def test_the_bonus_opens_the_lock():
    mdp = dj.mdps.combination_lock(8, 3)
    results = dj.run(mdp, Tabular(bonus_scale=[None, 0]), episodes=100_000, seeds=8, records=1)
    with_bonus, without = dj.summarize(results).relative_regret
    assert with_bonus < 0.4
    assert with_bonus < 0.5 * without


@pytest.mark.parametrize("seed", [900, 901, 902])
def test_practical_beats_paper_on_random_mdps(seed):
    learners = Tabular(preset=["practical", "paper"])
    results = dj.run(dj.mdps.random(3, 3, 2, seed=seed), learners, episodes=20_000, records=1)
    practical, paper = dj.summarize(results).regret
    assert practical < paper


def test_stepping_by_hand_learns_and_checks_its_input():
    agent = dj.Agent(Tabular(), dj.Problem.from_sizes(1, 1, 2, episodes=300))
    for bad, cause in [
        (([0], [2], [0.5]), r"actions\[0\] is 2"),
        (([0], [0], [1.5]), r"losses\[0\] is 1.5"),
        (([0, 0], [0], [0.5]), "states has shape"),
    ]:
        with pytest.raises(dj.InputError, match=cause):
            agent.learn(*bad)
    with pytest.raises(dj.InputError, match="began in state 1"):
        dj.Agent(Tabular(), dj.Problem.from_sizes(1, 2, 2, episodes=5)).learn([1], [0], [0])
    for _ in range(300):
        action = agent.act(0, 0)
        agent.learn([0], [action], [1.0 - action])
    assert agent.policy[0, 0, 1] > 0.95
