"""Learners pass through `jit` and `vmap`: reals are leaves, and the rest is static."""

import functools
import inspect
import pickle
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
import pytest
from numpy.testing import assert_allclose

import dilated_jax as dj
from dilated_jax.experiment.file import ADVERSARIES, LEARNERS
from dilated_jax.learners import UCBVI, LinearMDP, LinearQ, Predictive, Tabular, Watchful

MDP, KEY = dj.mdps.random(2, 3, 2), jax.random.key(0)
UNIFORM = {"exploratory_policy": "uniform"}
PAPER = {"preset": "paper", "M": 1, "N": 2}
VARIANTS = [
    *((kind, {}) for kind in LEARNERS.values()),
    *((LEARNERS[k], {"preset": "paper"}) for k in ("tabular", "pomd", "uob_reps", "q_learning")),
    (UCBVI, {"bonus": "bernstein"}),
    (LinearQ, {"inverse": "exact", "preset": "paper"}),
    (LinearQ, PAPER),
    (LinearQ, PAPER | UNIFORM | {"lambda_min": 0.1}),
    (LinearMDP, PAPER | UNIFORM),
    (LinearMDP, PAPER | {"M0": 2, "N0": 2}),
]


def stack(*learners):
    return jax.tree.map(lambda *x: jnp.array(x), *learners)


def start(learner):
    return dj.Game(MDP, learner, episodes=5000).init(KEY).learner


@pytest.mark.filterwarnings("ignore:.*effect")
@pytest.mark.parametrize(("kind", "options"), VARIANTS)
def test_every_real_option_traces_to_the_constants_of_a_plain_number(kind, options):
    problem = dj.Problem.from_mdp(MDP, 5000, kind(**options).needs)
    for name in kind.real_options():

        def resolve(value, name=name):
            with jax.ensure_compile_time_eval():
                return kind(**options | {name: value}).resolve(problem)

        try:
            plain = resolve(0.25)
        except dj.InputError as refusal:
            assert "has no effect" in str(refusal)
            continue
        traced = jax.vmap(resolve)(jnp.array([0.5, 0.25]))
        jax.tree.map(lambda x, y: assert_allclose(x[1], y, rtol=1e-5), traced, plain)


def test_the_leaves_are_the_reals_and_survive_a_round_trip():
    learner = Predictive(name="mine", eta=1, share_layers=False)
    leaves, structure = jax.tree.flatten_with_path(learner)
    names = {path[0].name for path, _ in leaves}
    assert names == {"eta", "rate_scale", "gamma_scale", "optimism"}
    again = jax.tree.unflatten(structure, [leaf for _, leaf in leaves])
    assert again == learner == pickle.loads(pickle.dumps(again)) and hash(again) == hash(learner)
    assert jax.tree.structure(jax.tree.map(lambda _: 0, learner)) == structure
    assert jax.tree.structure(Predictive(name="mine", eta=1)) != structure


def test_other_values_compile_nothing_and_warn_of_nothing():
    traces = []
    constants = jax.jit(lambda learner: traces.append(1) or start(learner).constants)
    with warnings.catch_warnings(action="error"):
        found = [constants(UCBVI(bonus="bernstein", bonus_scale=x)).bonus_scale for x in (1, 2)]
    assert (found, len(traces)) == ([1, 2], 1)


def test_a_default_stacks_with_another_value():
    states = jax.vmap(start)(stack(Watchful(), Watchful(sharpness=2)))
    assert_allclose(states.predictive.constants.sharpness, [0.8, 2])


class Deriving(Tabular):
    transitions: str = "known"
    own: float = 1
    _half: float = 0.0

    def model_post_init(self, context):
        self._half = self.own / 2

    @functools.cached_property
    def twice(self):
        return 2 * self.own

    def update(self, problem, state, trajectory, episode, key):
        scaled = trajectory._replace(losses=trajectory.losses * self._half / self.twice**0.5)
        return super().update(problem, state, scaled, episode, key)


def test_every_way_to_trace_a_subclass_gives_the_plain_run():
    def policy(learner, **options):
        return dj.simulate(KEY, MDP, learner, episodes=9, records=1, **options).final_policy

    def three_ways(stacked, value):
        by_constants = policy(Deriving(), constants={"own": value})
        return policy(stacked), policy(Deriving(own=value)), by_constants

    stacked, plain = stack(Deriving(), Deriving(own=3)), policy(Deriving(own=3))
    for found in jax.jit(jax.vmap(three_ways))(stacked, jnp.array([1.0, 3.0])):
        assert_allclose(found[1], plain, rtol=1e-4)
        assert not np.allclose(found[0], plain, rtol=1e-2)


def test_a_table_is_a_leaf_and_a_function_is_static():
    def policy(learner):
        game = dj.Game(MDP, learner, episodes=5)
        return learner.policy(game.problem, game.init(KEY).learner)[0]

    table = np.broadcast_to([0.25, 0.75], MDP.shape)
    for given in (table, lambda h, x: jnp.array([0.25, 0.75])):
        assert_allclose(jax.jit(policy)(LinearQ(exploratory_policy=given, exploration=1)), table[0])


class Checking(Tabular):
    own: float = 1.0

    @pydantic.field_validator("own")
    @classmethod
    def positive(cls, value):
        assert value > 0
        return value


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda x: LinearQ(N=x.astype(int)), "N is traced: it decides what is compiled"),
        (lambda x: Watchful(share_layers=x > 0), "share_layers is traced"),
        (lambda x: Tabular(preset=x), "preset is traced"),
        (lambda x: Tabular(eta=x[None]), "eta is traced: should be one number; use jax.vmap"),
        (lambda x: Tabular(eta=[x, x]), "a sweep needs plain numbers"),
        (lambda x: Checking(own=x), "Checking checks or converts own"),
        (lambda x: start(LinearQ(preset="paper", gamma=x, eta=x, M=1)), "^gamma .* set N too"),
        (lambda x: start(LinearMDP(beta=x, **PAPER)), "^beta cannot be traced .* set M0 too"),
        (lambda x: start(stack(Tabular(), Tabular())), r"delta has shape \(2,\); use jax.vmap"),
        (lambda x: dj.run(MDP, Tabular(eta=x), episodes=2), "use simulate"),
        (lambda x: dj.Game(MDP, Tabular(), episodes=x.astype(int)), "episodes is traced"),
    ],
)
def test_what_must_be_concrete_is_named(use, message):
    with pytest.raises(dj.InputError, match=message):
        jax.vmap(use)(jnp.array([0.5]))


@pytest.mark.parametrize("kind", [*LEARNERS.values(), *ADVERSARIES.values()])
def test_help_gives_every_option_its_meaning_and_default(kind):
    shown = inspect.signature(kind).parameters
    assert {k: x.default for k, x in shown.items()} == dict(kind.model_construct())
    assert kind.__doc__.count("Args:") == 1
    for name in shown:
        assert re.search(
            rf"^    {name} \([^:]*default[^:]*\):\s+[^\s(]+ [^(]", kind.__doc__, re.M
        ), name
