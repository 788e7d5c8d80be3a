"""Learning by stepping Gymnasium environments."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from environments import Scripted, stay_or_quit
from gymnasium import spaces
from numpy.testing import assert_array_equal

import dilated_jax as dj
from dilated_jax.environments.spaces import Numbering
from dilated_jax.learners import LSVIUCB, UCBVI, LinearQ, Tabular, Uniform
from study import blackjack, stepping

LEARNER = UCBVI(share_layers=True)


def play(env, learner=LEARNER, **options):
    options = {"episodes": 300, "horizon": 4, "reward_range": (-3, 3), "progress": False} | options
    return dj.play(env, learner, **options)


@pytest.mark.parametrize(
    ("stay", "quit", "extent", "best"),
    [(1, 2, (1, 2), 5), (-1, -2, (-2, -1), -2), (-1, -9, (-9, 0), -4)],
)
def test_it_quits_only_when_that_pays(stay, quit, extent, best):
    assert play(stay_or_quit(stay, quit), reward_range=extent).returns[-20:].mean() == best


def test_a_time_limit_is_not_blamed_on_the_last_action():
    wrapped = play(gym.wrappers.TimeLimit(stay_or_quit(1, 2.5), 3), horizon=6)
    assert wrapped.agent.problem.horizon == 3 and wrapped.returns[-20:].mean() == 4.5
    with pytest.warns(UserWarning, match="starts again.*horizon=3"):
        hidden = play(stay_or_quit(1, 2.5, limit=3), horizon=6)
    assert hidden.returns.shape == (300,) and hidden.returns[-20:].mean() == 4.5


def test_a_cut_at_any_step_is_an_end_like_another(recwarn):
    env = Scripted(lambda rng, t, x, a: (0, 1 + a, False, a == 1 or rng.random() < 0.1), 1)
    played = play(env)
    assert played.agent.policy[:, 0].argmax(-1).tolist() == [0, 0, 0, 1]
    assert played.agent.problem.stationary and not recwarn


@pytest.mark.parametrize("learner", [LEARNER, LSVIUCB(epoch=8, sample_size=64)], ids=type)
def test_masks_and_random_starts(learner):
    """State x hides action x, which would pay most; the next action round pays 1."""
    env = Scripted(
        lambda rng, t, x, a: (0, 3 * (a == x) + (a == (x + 1) % 3), True, False),
        3,
        3,
        first=lambda rng: int(rng.integers(3)),
        mask=lambda rng, x: np.int8(np.arange(3) != x),
    )
    played = play(env, learner, horizon=2)
    assert played.returns[-50:].mean() == 1
    assert played.act(0, 2, {"action_mask": [1, 1, 0]}) == 0


def test_masks_may_change_within_a_state():
    env = Scripted(lambda *_: (0, 1, False, False), 1, mask=lambda rng, x: rng.permutation([0, 1]))
    assert play(env, episodes=20).agent.problem.available[:, 0].all()


def test_features_and_a_state_function_serve_a_box(tmp_path):
    def box():
        env = Scripted(
            lambda rng, t, x, a: (x, float(a == (x > 0)), True, False),
            1,
            first=lambda rng: rng.normal(),
        )
        env.observation_space = spaces.Box(-np.inf, np.inf, ())
        return env

    assert play(box(), state=lambda x: int(x > 0), states=2).returns[-50:].mean() == 1
    options = {"features": lambda x: [x > 0, x <= 0], "horizon": 2}
    played = play(box(), LSVIUCB(epoch=8, sample_size=64), **options)
    assert played.returns[-50:].mean() == 1
    played.agent.save(tmp_path / "agent")
    loaded = dj.Agent.load(tmp_path / "agent")
    assert play(box(), loaded, episodes=20, **options).returns.mean() == 1 and loaded.episode == 320
    with pytest.raises(dj.InputError, match="cannot be numbered; give state="):
        play(box())
    with pytest.raises(dj.InputError, match="has norm 5"):
        play(box(), LSVIUCB(), features=lambda x: [3, 4])
    with pytest.raises(dj.InputError, match=r"state\(observation\) is 2"):
        play(box(), state=lambda x: 2, states=2)


def test_spaces_are_numbered_in_order_and_back():
    grid = spaces.MultiDiscrete([2, 3], start=[1, -1])
    space = spaces.Tuple(
        [spaces.Discrete(2, start=-5), spaces.Dict(a=grid, b=spaces.MultiBinary(1))]
    )
    numbering = Numbering(space, "observation", "")
    members = itertools.product([-5, -4], [1, 2], [-1, 0, 1], [0, 1])
    for number, (w, x, y, z) in enumerate(members):
        assert numbering.number((np.int64(w), {"b": [z], "a": np.array([x, y])})) == number
        member = numbering.member(number)
        assert space.contains(member) and numbering.number(member) == number
    assert numbering.size == 24
    with pytest.raises(dj.InputError, match="outside the environment's space"):
        numbering.number((0, {"a": [1, 0], "b": [0]}))


def test_the_seed_decides_all_and_keeps_actions_apart_from_the_environment():
    def returns(seed):
        env = Scripted(lambda rng, t, x, a: (0, float(a == (rng.random() > 0.5)), True, False), 1)
        return play(env, Uniform(), horizon=1, seed=seed).returns

    assert_array_equal(returns(0), returns(0))
    assert (returns(0) != returns(1)).any() and 0.4 < returns(0).mean() < 0.6


def test_ctrl_c_and_errors_keep_what_was_learnt():
    def failing(outcome):
        calls = itertools.count()
        return Scripted(lambda *_: (0, outcome() if next(calls) == 7 else 1, True, False), 1)

    def interrupt():
        raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="interrupted after 7"):
        played = play(failing(interrupt), Uniform())
    assert played.returns.tolist() == [1] * 7 and played.agent.episode == 7
    assert dj.plot(played).axes[0].lines[0].get_xydata().tolist() == [[t, 1] for t in range(1, 8)]
    with pytest.raises(dj.InputError, match=r"episode 7: rewards\[0\] is 9, outside") as error:
        play(failing(lambda: 9), Uniform())
    assert len(error.value.played.returns) == 7
    with pytest.raises(dj.InputError, match="horizon = 4, and this one 2"):
        play(failing(int), played.agent, horizon=2)


@pytest.mark.parametrize(
    ("env", "learner", "cause"),
    [
        ("FrozenLake-v1", LinearQ(), "needs a simulator"),
        ("FrozenLake-v1", Tabular(transitions="known"), "true transitions"),
        ("FrozenLake-v1", Tabular, "is no learner"),
        ("Pendulum-v1", LEARNER, "action space .* cannot be numbered"),
        (dj.mdps.deep_sea(2), LEARNER, "use `run`"),
        ("FrozenLoke-v1", LEARNER, "cannot make"),
        (Scripted(None, 10**12), LEARNER, "GB"),
        (Scripted(None, 10**5), Tabular(), "Tabular on this environment.*GB"),
    ],
)
def test_what_cannot_be_played_is_refused(env, learner, cause):
    with pytest.raises(dj.InputError, match=cause):
        play(env, learner)


def test_blackjacks_exact_returns_agree_with_gymnasium():
    played = play("Blackjack-v1", Uniform(), episodes=3000, horizon=6)
    exact = blackjack.expected_return(6, lambda h, observation: 0.5)
    assert played.returns.mean() == pytest.approx(exact, abs=3 * played.returns.std() / 3000**0.5)
    assert (
        exact < blackjack.expected_return(6, lambda h, x: x[0] < 17) < blackjack.expected_return(6)
    )


def test_stepping_learns_the_lake_as_run_does():
    rows = stepping.on_a_table("FrozenLake-v1", dj.learners.Watchful(), 1200, [0, 1])
    ran, played = (float(row["final policy"].split()[0]) for row in rows.values())
    assert played == pytest.approx(ran, abs=0.03) and played > 0.15  # the best is 0.199
