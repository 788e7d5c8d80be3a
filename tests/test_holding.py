"""The options `hold` and `outcomes`."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference.noisy import LiteralWatchful, Seen, bernstein_values
from reference.programs import play
from test_listed import short_tails, uneven_mdp  # noqa: F401
from test_rivals import GRID, assert_greedy, episodes
from test_watchful import awkward

import dilated_jax as dj
from benchmarks.held import run_c_held
from dilated_jax.execution.plan import Plan, Settings
from dilated_jax.execution.runner import Runner
from dilated_jax.learners import PSRL, UCBVI, Watchful


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: GRID, {"hold": True, "outcomes": True}),
        (uneven_mdp, {"hold": True, "outcomes": True}),
        (awkward, {"outcomes": True}),
        (awkward, {"hold": True}),
    ],
    ids=["slots", "listed", "outcomes alone", "hold alone"],
)
def test_every_episode_of_watchful_matches_the_recipe(float64, build, options, request):
    if build is uneven_mdp:
        request.getfixturevalue("short_tails")
    mdp, rng, options = build(), np.random.default_rng(0), options | {"threshold": 7}
    learner, literal = Watchful(**options), LiteralWatchful(mdp, 250, **options)
    agent = dj.Agent(learner, dj.Problem.from_mdp(mdp, 250, learner.needs))
    for t in range(250):
        x, a, losses = play(mdp, literal.policy, mdp.losses[0], rng)
        by_outcome = (
            np.append(x[1:], rng.choice(mdp.states, p=mdp.transitions[-1, x[-1], a[-1]])) % 2
        )
        losses = (losses + by_outcome + rng.random(len(x))) / 3 * (t < 180)
        agent.learn(x, a, losses)
        literal.learn(x, a, losses)
        assert_allclose(agent.policy, literal.policy, atol=1e-6)
        if learner.hold:
            assert learner.holds(agent.problem, agent.state) == (not (literal.due or literal.alarm))
    assert agent.state.alarm == literal.alarm and 180 < literal.alarm < 240


@pytest.mark.parametrize(
    ("learner", "mdp"), [(UCBVI(bonus="bernstein", hold=True), GRID), (PSRL(hold=True), awkward())]
)
def test_a_rival_plans_when_the_rule_says(float64, learner, mdp):
    seen, before, plans, changes = Seen(mdp, share_layers=True), None, 0, 0
    for agent, trajectory in episodes(learner, mdp, 200):
        seen.see(*trajectory)
        assert learner.holds(agent.problem, agent.state) != seen.due
        if not seen.due:
            assert_array_equal(agent.policy, before)
        elif learner.kind == "ucbvi":
            assert_greedy(agent.policy, bernstein_values(seen, 200, 0))
        plans, changes = plans + seen.due, changes + (agent.policy != before).any()
        before = agent.policy
    assert 10 < changes <= plans < 80


def test_outcomes_says_where_it_cannot_act():
    mdp = dj.MDP(GRID.transitions, np.random.default_rng(0).random(GRID.shape))
    with pytest.warns(UserWarning, match="outcomes has no effect"):
        Watchful(outcomes=True).resolve(dj.Problem.from_mdp(mdp, 10, ["slots"]))


class Periodic:
    """Draws a policy after every so many episodes, which differ by run."""

    def init(self, problem, key):
        return problem.uniform_policy(), jax.random.randint(key, (), 3, 40), jnp.bool(False)

    def policy(self, problem, state):
        return state[0]

    def update(self, problem, state, trajectory, episode, key):
        due, drawn = episode % state[1] == 2, jax.random.uniform(key, problem.shape)
        drawn = jax.nn.softmax(3 * drawn + trajectory.losses.sum() * jnp.arange(problem.actions))
        return (jnp.where(due, drawn, state[0]), state[1], ~due), None


class SaysSo(Periodic):
    def holds(self, problem, state):
        return state[2]


@pytest.mark.parametrize("adversary", [dj.adversaries.Fixed(), dj.adversaries.Adaptive(tables=1)])
def test_regret_is_the_same_whether_or_not_a_learner_says_that_it_holds(adversary):
    silent, holding = (
        dj.run(GRID, learner, adversary, episodes=90, seeds=16, records=9)["regret"].values
        for learner in (Periodic(), SaysSo())
    )
    assert_allclose(holding, silent, atol=1e-4)


@pytest.mark.parametrize("build", [lambda: GRID, uneven_mdp], ids=["in lanes", "one by one"])
def test_a_held_run_does_not_depend_on_its_batch(build, request):
    if build is uneven_mdp:
        request.getfixturevalue("short_tails")
    mdp, learner = build(), Watchful(hold=True, outcomes=True)
    options = {"episodes": 200, "records": 4, "feedback": "bernoulli"}
    batch = dj.run(mdp, learner, seeds=16, **options)["regret"].squeeze()
    game = dj.Game(mdp, learner, episodes=200, feedback="bernoulli")

    @jax.jit
    def regret(key):
        """`step` holds nothing: it evaluates every episode's policy."""
        _, played = jax.lax.scan(game.step, game.init(key), length=200)
        return played.expected_loss.sum() - game.best_loss(played.losses.sum(0))

    assert_allclose(batch[:4, -1], [regret(jax.random.key(n)) for n in range(4)], atol=2e-3)


def test_the_c_version_is_the_same_learner():
    """Their random numbers differ, so their mean regrets are compared."""
    learner, rows = Watchful(hold=True, outcomes=True), GRID.transitions[0]
    paid = np.broadcast_to(np.arange(GRID.states) % 3 / 2, rows.shape)
    axes = dict.fromkeys(["axes", "reward_axes"], "state action next")
    mdp = dj.MDP(rows, rewards=1 - paid, horizon=4, start=GRID.start, **axes)
    ours = dj.run(mdp, learner, episodes=1000, seeds=128, records=1, feedback="sampled")
    theirs = [run["total_loss"] for run in run_c_held(mdp, paid, 1000, 1024)["runs"]]
    error = ours["regret"].std() / np.sqrt(128)
    assert abs(ours["learner_loss"].mean() - np.mean(theirs)) < 3.5 * error
    assert error < 0.03 * ours["regret"].mean()


def test_a_checkpoint_from_before_the_options_is_not_resumed_with_them(tmp_path):
    stored = Path(__file__).parent / "fixtures/format_3/watchful"
    shutil.copy(stored / "checkpoint.npz", tmp_path)
    text = (stored / "experiment.toml").read_text().replace("threshold", "hold = true, threshold")
    (tmp_path / "held.toml").write_text(text)
    with pytest.raises(dj.InputError, match=r"different experiment.*watchful hold"):
        dj.run_experiment(tmp_path / "held.toml", out=tmp_path, resume=True)


def test_a_held_run_resumes_to_the_same_bits():
    plan = Plan(GRID, [SaysSo()], [dj.adversaries.Fixed()], Settings(episodes=90, records=9))
    whole, first, second = Runner(plan), Runner(plan), Runner(plan)
    list(whole.chunks())
    next(_ for _ in first.chunks() if first.progress.episode >= 30)
    second.progress = first.save()
    list(second.chunks())
    assert_array_equal(
        second.progress.curves["learner_loss"], whole.progress.curves["learner_loss"]
    )
