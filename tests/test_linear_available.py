"""An action that is never available must leave no trace in the linear learners."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from reference.programs import play

import dilated_jax as dj
from dilated_jax.learners import LinearMDP, LinearQ, policy_cover
from dilated_jax.learners.linear_q.bonus import successors

BASE = dj.mdps.low_rank(3, 4, 2, 3, seed=3)
# Each state gets a third action, at a place of its own, with features that would draw the bonus.
EXTRA = np.random.default_rng(0).integers(3, size=(3, 4, 1))
AVAILABLE = np.arange(3) != EXTRA
RATES = {"eta": 0.7, "gamma": 0.1, "beta": 0.3}
EPOCHS = {**RATES, "M": 1, "N": 3, "exploration": 0.4}
COVER = {"M0": 4, "N0": 3, "alpha": 1.6}


def widened(table, filler):
    wide = np.empty((3, 4, 3, *table.shape[3:]))
    wide[AVAILABLE], wide[~AVAILABLE] = table.reshape(-1, *table.shape[3:]), filler
    return wide


WIDE = dj.MDP(
    widened(BASE.transitions, [0, 0, 0, 1]),
    widened(BASE.losses[0], 0),
    features=widened(BASE.features, [0.7, -0.7, 0]),
    available=AVAILABLE,
)


@pytest.mark.parametrize(
    "learner",
    [
        LinearQ(**RATES, N=6, bonus="expected", exploratory_policy="uniform", exploration=0.5),
        LinearQ(**RATES, inverse="exact", bonus="expected"),
        LinearMDP(**EPOCHS, **COVER),
        LinearMDP(**EPOCHS, exploratory_policy="uniform"),
    ],
)
def test_the_policies_are_those_of_the_mdp_without_the_action(learner, float64):
    narrow, wide = (
        dj.Agent(learner, dj.Problem.from_mdp(mdp, 40, learner.needs)) for mdp in (BASE, WIDE)
    )
    rng, places = np.random.default_rng(0), np.nonzero(AVAILABLE)[2].reshape(3, 4, 2)
    for _ in range(40):
        assert (wide.policy[~AVAILABLE] == 0).all()
        assert_allclose(wide.policy, widened(narrow.policy, 0), atol=1e-9)
        x, a, losses = play(BASE, narrow.policy, BASE.losses[0], rng)
        narrow.learn(x, a, losses)
        wide.learn(x, places[np.arange(3), x, a], losses)
    assert np.ptp(narrow.state.policy) > 0.1


def test_the_cover_is_that_of_the_mdp_without_the_action(float64):
    narrow, wide = (policy_cover(mdp, **COVER) for mdp in (BASE, WIDE))
    assert_allclose(wide.policies, [widened(policy, 0) for policy in np.array(narrow.policies)])
    assert_allclose(wide.covariance, narrow.covariance)
    assert (wide.known == narrow.known).all() and 0 < narrow.known.mean() < 1


def test_bonus_simulates_no_unavailable_action():
    problem = dj.Problem.from_mdp(WIDE, 9, LinearQ().needs)
    telltale = problem.simulator._replace(step=Partial(lambda key, h, x, action: action))
    problem = dataclasses.replace(problem, simulator=telltale)
    assert problem.sampler is None
    for x in range(4):
        tried, _ = successors(problem, jax.random.key(0), 1, jnp.int32(x))
        assert set(tried.tolist()) == set(np.flatnonzero(AVAILABLE[1, x]))


@pytest.mark.filterwarnings("ignore:the MDP is not linear")
def test_a_whole_run_keeps_to_the_available_actions():
    results = dj.run(WIDE, LinearQ(N=8), episodes=300, seeds=2, records=1)
    assert (results.final_policy.values[..., ~AVAILABLE] == 0).all()
    assert results.regret.notnull().all()


@pytest.mark.parametrize("explorer", [np.full((3, 4, 3), 1 / 3), lambda h, x: jnp.ones(3) / 3])
def test_an_exploratory_policy_that_plays_one_is_refused(explorer):
    with pytest.raises(dj.InputError, match=r"exploratory_policy\[0, 0, 2\].*unavailable"):
        dj.run(WIDE, LinearQ(exploratory_policy=explorer), episodes=9)


def test_an_agent_refuses_an_episode_that_played_one():
    agent = dj.Agent(dj.learners.Uniform(), dj.Problem.from_mdp(WIDE, 9))
    with pytest.raises(dj.InputError, match=r"actions\[0\].*unavailable"):
        agent.learn([0, 0, 0], EXTRA[:, 0, 0], [0, 0, 0])
