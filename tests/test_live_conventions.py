"""Environments as users of other libraries write them: each is read rightly, or play says so."""

import copy
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from environments import Scripted, stay_or_quit
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from numpy.testing import assert_array_equal
from test_play import play

import dilated_jax as dj
from dilated_jax.environments import masks
from dilated_jax.environments.clocks import ClockTest
from dilated_jax.environments.spaces import Numbering
from dilated_jax.environments.view import View
from dilated_jax.learners import LSVIUCB, Uniform

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FIXTURE = Path(__file__).parent / "fixtures/agent_2"


@pytest.mark.parametrize("truncated", [False, True])
def test_a_clock_that_terminates_is_noticed(truncated):
    def move(rng, t, x, a):
        paid = 1 if x == 4 else 0.3 * (x == a == 0)
        return min(x + a, 4), paid, t == 10, truncated and t == 10

    with pytest.warns(UserWarning, match="starts again.*horizon=10"):
        played = play(Scripted(move, 5), horizon=12, episodes=400, reward_range=(0, 1))
    assert not played.agent.problem.stationary and played.returns[-20:].mean() > 5.5


@pytest.mark.parametrize(
    ("move", "is_clock"),
    [
        (lambda rng, t, x, a: (6 * t + max(x % 6 + 2 * a - 1, 0), t == 5), False),  # a deep sea
        (lambda rng, t, x, a: (t, t == 5 or rng.random() < 0.3), False),
        (lambda rng, t, x, a: (0, rng.random() < 0.05), False),
        (lambda rng, t, x, a: (x + a, x + a == 4), False),
        (lambda rng, t, x, a: (x + a, x + a == 4 or t == 8), True),
        (lambda rng, t, x, a: (int(rng.integers(200)), t == 3), True),
    ],
)
def test_only_ends_that_the_step_brings_are_a_clock(move, is_clock):
    rng, test, found = np.random.default_rng(0), ClockTest(), False
    for _ in range(1000):
        x, ended, states, actions = 0, False, [], []
        while not ended:
            states.append(x)
            actions.append(int(rng.integers(2)))
            x, ended = move(rng, len(states), x, actions[-1])
        found |= test.finds_one(states, actions, cut=False)
    assert found == is_clock


class Forbidding(gym.Env):
    """State x forbids action x. It shows that in `place`, under `key`."""

    def __init__(self, place, key="action_mask", mask_space=None):
        self.place, self.key = place, key
        self.observation_space, self.action_space = Discrete(3), Discrete(3)
        if place == "observation":
            self.observation_space = Dict({"x": Discrete(3), key: mask_space or MultiBinary(3)})
        if place == "method":
            setattr(self, key, lambda: list(np.arange(3) != self.x))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = int(self.np_random.integers(3))
        shown = {self.key: np.int8(np.arange(3) != self.x)}
        if self.place == "list":
            return self.x, {self.key: np.flatnonzero(shown[self.key]).tolist()}
        if self.place == "observation":
            return {"x": self.x} | shown, {}
        return self.x, shown if self.place == "info" else {}

    def step(self, action):
        paid = float(action == self.x)
        return self.reset()[0], paid, True, False, {}


def admissible(observation, info):
    return [a in info["admissible_actions"] for a in range(3)]


@pytest.mark.parametrize(
    ("env", "options"),
    [
        (Forbidding("info"), {}),
        (Forbidding("method", "action_masks"), {}),
        (gym.Wrapper(gym.wrappers.TimeLimit(Forbidding("method", "action_masks"), 9)), {}),
        (Forbidding("observation"), {}),
        (Forbidding("observation", mask_space=Box(0, 1, (3,), np.int8)), {}),
        (Forbidding("observation"), {"state": lambda seen: seen["x"], "states": 3}),
        (Forbidding("list", "admissible_actions"), {"mask": admissible}),
    ],
)
def test_a_forbidden_action_is_never_played(env, options):
    played = play(env, Uniform(), episodes=40, **options)
    assert not played.returns.any() and not played.evaluate(env, 20).any()
    for _ in range(20):
        assert not env.step(played.act(0, *env.reset()))[1]


@pytest.mark.parametrize(
    "env",
    [
        Forbidding("list", "admissible_actions"),
        Forbidding("info", "action_masks"),
        Forbidding("observation", "mask"),
        Forbidding("method", "valid_action_mask"),
    ],
)
def test_what_looks_like_a_mask_and_is_not_read_is_named(env):
    with pytest.warns(UserWarning, match=f"'{env.key}' is not read.*mask="):
        play(env, Uniform(), episodes=1)


def test_masks_that_cannot_be_trusted_are_refused():
    listed = Forbidding("list", "admissible_actions")
    with pytest.raises(dj.InputError, match="must be 3 booleans"):
        play(listed, Uniform(), mask=lambda x, info: info["admissible_actions"])
    turned = gym.wrappers.TransformAction(Forbidding("method", "action_masks"), abs, Discrete(3))
    with pytest.raises(dj.InputError, match="wrapper that changes the actions"):
        play(turned, Uniform())


def allowed(space, mask, **options):
    return np.flatnonzero(masks.read(Numbering(space, "action", ""), mask, **options)).tolist()


def bits(*values):
    return np.int8(values)


@pytest.mark.parametrize(
    ("space", "mask"),
    [
        (Discrete(3, start=-1), bits(1, 0, 1)),
        (MultiDiscrete([2, 2]), (bits(0, 1), bits(1, 1))),
        (MultiDiscrete([[2, 2], [1, 3]]), ((bits(0, 1), bits(1, 1)), (bits(1), bits(1, 0, 1)))),
        (MultiBinary(1), bits(0)),
        (MultiBinary(3), bits(0, 2, 1)),
        (MultiBinary([2, 2]), bits([2, 0], [1, 2])),
        (Dict(b=Discrete(2), a=MultiBinary(2)), {"a": bits(2, 1), "b": bits(1, 0)}),
        (Tuple([MultiBinary(2), Discrete(2)]), (bits(1, 0), bits(1, 1))),
        (Tuple([Discrete(2), Dict(a=Discrete(3))]), (None, {"a": bits(0, 1, 1)})),
    ],
)
def test_a_mask_allows_what_its_space_samples(space, mask):
    space.seed(0)
    number = Numbering(space, "action", "").number
    assert allowed(space, mask) == sorted({number(space.sample(mask)) for _ in range(100)})


def test_a_masks_length_tells_joint_from_end_to_end_or_it_is_refused():
    assert allowed(MultiDiscrete([2, 3]), [0, 1, 1, 0, 1]) == [3, 5]
    assert allowed(MultiDiscrete([2, 3]), [0, 1, 1, 0, 1, 0]) == [1, 2, 4]
    assert allowed(MultiDiscrete([2, 3]), bits([0, 1, 1], [0, 1, 0])) == [1, 2, 4]
    assert allowed(MultiBinary(3), [1, 0, 1, 1, 0, 1]) == [1, 3]
    for space in (MultiDiscrete([2, 2]), MultiBinary(2), Tuple([Discrete(2), Discrete(2)])):
        with pytest.raises(dj.InputError, match="two readings"):
            allowed(space, [0, 1, 1, 1])
        assert allowed(space, [0, 1, 1, 1], joint=True) == [1, 2, 3]
    for mask in ([1, 1], {"a": [1, 1]}, ([1, 1], [1, 2, 1]), 7, "yes"):
        with pytest.raises(dj.InputError, match="does not fit"):
            allowed(MultiDiscrete([2, 3]), mask)


def two_coins(*order, size=2):
    """Naming the coin x pays 1."""
    env = Scripted(
        lambda rng, t, seen, a: (seen, float(a == seen["x"]), True, False),
        1,
        first=lambda rng: {"x": int(rng.integers(2)), "y": int(rng.integers(2))},
    )
    env.observation_space = Dict([(key, Discrete(size)) for key in order])
    return env


def test_an_agent_remembers_its_spaces(tmp_path):
    played = play(two_coins("x", "y"))
    played.agent.save(tmp_path / "agent")
    assert played.evaluate(two_coins("y", "x")).all()
    loaded = dj.Agent.load(tmp_path / "agent")
    for agent in (loaded, pickle.loads(pickle.dumps(played.agent))):
        assert play(two_coins("y", "x"), agent, episodes=30).returns.all()
    shifted = two_coins("x", "y")
    shifted.action_space = Discrete(2, start=1)
    for env, options, cause in [
        (two_coins("x", "z"), {}, r"knows observations by \['x'\] 0 to 1, \['y'\]"),
        (shifted, {}, "knows actions by 0 to 1, and these by 1 to 2"),
        (two_coins("x", "y"), {"state": len, "states": 4}, "your function state="),
        (two_coins("x", "y"), {"stationary": False}, "stationary = True"),
        (two_coins("x", "y"), {"reward_range": (0, 1)}, "reward_range"),
    ]:
        with pytest.raises(dj.InputError, match=cause):
            play(env, loaded, **options)
    loaded.spaces = None  # as in format 1
    with pytest.warns(UserWarning, match="does not remember its spaces"):
        play(two_coins("x", "y"), loaded, episodes=0)


def test_a_stored_agent_of_format_2_goes_on():
    agent, expected = dj.Agent.load(FIXTURE / "agent.npz"), np.load(FIXTURE / "expected.npz")
    played = play(two_coins("y", "x"), agent, episodes=40)
    assert_array_equal(played.returns, expected["returns"])
    np.testing.assert_allclose(agent.policy, expected["policy"], atol=1e-3)


@pytest.mark.parametrize("learner", [Uniform(), LSVIUCB(epoch=8, sample_size=64)], ids=type)
def test_acting_and_evaluating_leave_the_agent_as_it_was(learner):
    def mask(rng, x):
        return bits(1, 1, rng.random() < 0.1)

    env = Scripted(lambda rng, t, x, a: (a, a + rng.random(), True, False), 3, 3, mask=mask)
    played = play(env, learner, episodes=3, horizon=2)
    before = copy.deepcopy(played.agent)
    returns = played.evaluate(env, 50)
    played.act(0, 1, {"action_mask": [0, 1, 1]})
    played.act(0, 2, {"action_mask": [0, 1, 1]}, greedy=True)
    assert returns.shape == (50,) and (returns != played.evaluate(env, 50, seed=1)).any()
    assert_array_equal(returns, played.evaluate(env, 50))
    assert_array_equal(played.agent.problem.available, before.problem.available)
    assert played.agent._rng.bit_generator.state == before._rng.bit_generator.state


def test_greedy_takes_the_likeliest_allowed_action():
    class Leaning(Uniform):
        def policy(self, problem, state):
            return np.broadcast_to([0.2, 0.5, 0.3], problem.shape)

    env = Scripted(lambda rng, t, x, a: (0, a, True, False), 1, 3)
    played = play(env, Leaning(), episodes=1)
    assert set(played.evaluate(env, greedy=True)) == {1} and set(played.evaluate(env)) == {0, 1, 2}
    assert played.act(0, 0, {"action_mask": [1, 0, 1]}, greedy=True) == 2
    assert played.agent.act(0, 0, [1, 0, 1], greedy=True) == 2
    assert played.agent.problem.available[:, 0].all()


@pytest.mark.parametrize("reward", [np.ones(1), np.ones((1, 1), np.float32), [1], np.True_])
def test_a_reward_may_be_any_one_number(reward):
    assert play(stay_or_quit(reward, reward), Uniform(), episodes=2, horizon=1).returns.sum() == 2


def test_several_rewards_are_refused():
    with pytest.raises(dj.InputError, match=r"the reward has shape \(2,\)"):
        play(stay_or_quit([1, 1], [1, 1]), Uniform())


def test_options_reach_every_reset():
    class Goal(Scripted):
        def reset(self, *, seed=None, options=None):
            self.first = lambda rng: options.pop("goal") if options else 0
            return super().reset(seed=seed)

    env = Goal(lambda rng, t, x, a: (x, x, True, False), 3)
    played = play(env, Uniform(), episodes=3, options={"goal": 2})
    assert [*played.returns, *played.evaluate(env, 2)] == [2] * 5
    with pytest.warns(UserWarning, match="learnt with options="):
        play(env, played.agent, episodes=1)


@pytest.mark.parametrize(
    ("space", "last"),
    [
        (Discrete(255, start=1, dtype=np.uint8), np.uint8(255)),
        (MultiDiscrete([15, 17], np.int8, start=[113, -128]), np.int8([127, -112])),
    ],
)
def test_a_narrow_type_does_not_overflow(space, last):
    numbering = Numbering(space, "observation", "")
    assert numbering.size == 255 and numbering.number(last) == 254
    assert_array_equal(numbering.member(254), last)


def test_a_view_that_was_pickled_before_masks_still_numbers_its_states():
    spaces = gym.spaces.Discrete(2), gym.spaces.Discrete(3, start=5)
    actions, states = (Numbering(space, "", "") for space in spaces)
    view = View.__new__(View)
    held = {"actions": actions, "number": states.number, "states": 3}
    view.__setstate__(held | {"linear": False, "features": None})
    assert view.state(7) == 2
    assert_array_equal(view.masks(2, 7, {"action_mask": [0, 1]}, False), [False, True])
