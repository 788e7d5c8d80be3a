"""Users' code shares a batch, a program or a folder only with the same computation."""

import functools
import runpy
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pydantic
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from players import interrupted

import dilated_jax as dj
from dilated_jax.adversaries import Fixed
from dilated_jax.execution.plan import Plan, Settings
from dilated_jax.experiment.identity import difference, identify
from dilated_jax.learners import Predictive, Tabular, Uniform
from dilated_jax.simulation import computation

MDP = dj.mdps.random(3, 3, 2)
STORED = Path(__file__).parent / "fixtures" / "own_code"
RATE, OPTIMISER = 0.001, optax.sgd(0.1)


def plan(learners, adversary=None, mdp=MDP):
    return Plan(mdp, learners, [adversary or Fixed()], Settings(episodes=50))


class Known(Tabular):
    transitions: str = "known"  # which is quick to trace


class Weighted(Known):
    _weight: float = 1.0

    def bonus(self, step):
        return self._weight * (1 - step.policy)


class ByPreset(Known):
    def bonus(self, step):
        return (self.preset == "paper") * (1 - step.policy)


def test_settings_that_differ_give_in_a_batch_what_they_give_alone():
    a, b = Weighted(name="a"), Weighted(name="b")
    b._weight = 50.0
    options = {"episodes": 200, "seeds": 4, "records": 1}
    together = dj.run(MDP, [a, b], **options).regret
    assert_allclose(together[1], dj.run(MDP, b, **options).regret[0], rtol=1e-5)
    assert together[1].mean() > 1.5 * together[0].mean()
    assert len(plan([ByPreset(preset=["practical", "paper"])]).groups) == 2


def replacing(method, read):
    """A subclass whose `method` depends on what `read` finds in it."""

    def replaced(self, *arguments):
        result = getattr(Known, method)(self, *arguments)
        return jax.tree.map(lambda x: x * read(self) if x.dtype == "float32" else x, result)

    members = {method: replaced, "__annotations__": {"own": float}, "own": 1.0, "_hidden": 1.0}
    return type("Theirs", (Known,), members | {"__module__": __name__})


@pytest.mark.filterwarnings("ignore:Pydantic serializer")  # of tracers, in model_dump
@pytest.mark.parametrize(
    ("method", "read", "changes"),
    [
        ("policy", lambda self: self.eta, {"eta": 0.5}),
        ("init", lambda self: self.own, {"own": 0.5}),
        ("update", lambda self: self.bonus_scale or 1, {"bonus_scale": 0.5}),
        ("start", lambda self: self.name == "b", {}),
        ("report", lambda self: dict(self)["eta"], {"eta": 0.5}),
        ("estimate", lambda self: self.model_dump()["own"], {"own": 0.5}),
        ("first_scores", lambda self: len(self.model_fields_set), {"own": 1.0}),
        ("improve", lambda self: self._hidden, {"_hidden": 0.5}),
    ],
)
def test_no_method_loses_a_setting(method, read, changes):
    one = replacing(method, read)(name="a", eta=0.1)
    other = one.model_copy(update={"name": "b"} | {k: v for k, v in changes.items() if k[0] != "_"})
    other._hidden = changes.get("_hidden", 1.0)
    assert len(plan([one, other]).groups) == 2


def test_a_sweep_of_a_subclass_is_not_traced_for_each_point_and_shares_a_batch(monkeypatch):
    traces, traced = [], computation.traced
    monkeypatch.setattr(computation, "traced", lambda *a: traces.append(1) or traced(*a))

    class Scaled(Known):
        own: float = 1.0

        def bonus(self, step):
            return self.own * super().bonus(step)

    sweep = Scaled(own=[1, 2, 3], eta=[0.1, 0.2])
    assert (len(plan([sweep]).groups), len(traces)) == (1, 2)


def test_a_replaced_init_and_policy_count():
    class Stubborn(Predictive):
        def init(self, problem, key):
            state = super().init(problem, key)
            return state._replace(surprise=state.surprise + 1)

        def policy(self, problem, state):
            return jnp.broadcast_to(jnp.eye(2)[(state.surprise > 0).astype(int)], problem.shape)

    game = dj.Game(MDP, Stubborn(), episodes=1)
    assert (game.policy(game.init(jax.random.key(0)))[..., 1] == 1).all()


class Mine:
    def init(self, problem, key):
        return jnp.zeros(problem.shape), OPTIMISER.init(0.0), 0

    def policy(self, problem, state):
        return (lambda z: dj.kernels.exponential_weights(z, RATE))(state[0])

    def update(self, problem, state, trajectory, episode, key):
        x, a, losses = trajectory
        step, moments = OPTIMISER.update(losses, state[1])
        return (state[0].at[jnp.arange(3), x, a].add(-step), moments, state[2] + losses[0]), None


def test_a_folder_resumes_only_what_it_computed(tmp_path, monkeypatch):
    run = functools.partial(dj.run, MDP, Mine(), episodes=40, seeds=2, records=4)
    with interrupted(after=20):
        run(out=tmp_path)
    for name, value in {"RATE": 1.0, "OPTIMISER": optax.sgd(0.2)}.items():
        with monkeypatch.context() as patch, pytest.raises(dj.InputError, match="learner Mine"):
            patch.setitem(globals(), name, value)
            run(out=tmp_path, resume=True)
    with warnings.catch_warnings(action="error", category=UserWarning):
        resumed = run(out=tmp_path, resume=True)
    xr.testing.assert_equal(resumed, run())
    assert_allclose(run(batching="vmap").regret, resumed.regret, rtol=1e-5)

    # Another JAX traces the same code otherwise.
    monkeypatch.setattr(jax, "__version__", "9.9")
    monkeypatch.setattr(dj.kernels, "exponential_weights", lambda z, eta: jax.nn.softmax(-eta * z))
    with pytest.warns(UserWarning, match="learner Mine was compared by its source"):
        xr.testing.assert_equal(run(out=tmp_path, resume=True), resumed)
    monkeypatch.setitem(globals(), "RATE", 1.0)
    with pytest.raises(dj.InputError, match="learner Mine"):
        run(out=tmp_path, resume=True)


def test_functions_are_told_apart_by_what_they_compute():
    box = {"deep": [[[[[0.5]]]]]}

    def level():
        return box["deep"][0][0][0][0][0]

    def continuous():
        features = lambda h, x: level() * jnp.ones((2, 1))  # noqa: E731
        return dj.ContinuousMDP(features, lambda key, h, x, a: x, 0.0, [[1.0]])

    def identities():
        finite = identify(plan([Uniform()], lambda t, key, policy: level() * policy))
        return finite, identify(plan([Uniform()], mdp=continuous()))

    before = identities()
    assert [difference(*pair, []) for pair in zip(before, identities(), strict=True)] == [None] * 2
    box["deep"] = [[[[[0.6]]]]]
    found = [difference(*pair, []) for pair in zip(before, identities(), strict=True)]
    assert [part.split()[0] for part in found] == ["adversary", "mdp"]


def test_code_that_calls_back_into_python_is_never_reused():
    def loss(level):
        def adversary(episode, key, policy):
            answer = jax.pure_callback(lambda _: np.float32(level), policy[0, 0, 0], episode)
            return jnp.full(policy.shape, answer)

        return dj.run(MDP, Uniform(), adversary, episodes=1, seeds=1).learner_loss.item()

    assert_allclose([loss(0.25), loss(0.5)], [0.75, 1.5], rtol=1e-6)


def test_an_unchanged_script_resumes_in_a_new_process(tmp_path):
    finished = runpy.run_path(str(STORED / "script.py"))["run"](out=tmp_path)
    code = f"from script import run; print(run(out={str(tmp_path)!r}, resume=True).run_seconds)"
    command = [sys.executable, "-W", "error:::dilated_jax.experiment.folder", "-c", code]
    done = subprocess.run(command, cwd=STORED, capture_output=True, text=True, check=True)
    assert float(done.stdout) == finished.run_seconds


@pytest.mark.parametrize("release", ["format_1", "format_2"])
def test_a_releases_folder_with_own_code_resumes(release, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(STORED)
    shutil.copy(STORED / f"{release}.npz", tmp_path / "checkpoint.npz")
    with pytest.warns(UserWarning, match="compared by its source"):
        resumed = __import__("script").run(out=tmp_path, resume=True)
    assert_allclose(resumed.regret, np.load(STORED / f"{release}_regret.npy"), atol=1e-6)


class Drifter:
    def __init__(self, first, following):
        self.first, self.following = first, following

    def init(self, problem, key):
        return self.first

    def policy(self, problem, state):
        return problem.uniform_policy()

    def update(self, problem, state, trajectory, episode, key):
        return self.following(state), None


@pytest.mark.parametrize(
    ("first", "following"),
    [
        ((0, 0, 0), lambda s: (s[0] + 0.5, s[0], s[1])),
        (jnp.ones(2, jnp.bfloat16), lambda s: s + 2.0**-9),
        (250, lambda s: s + jnp.uint8(3)),
        (False, lambda s: s + 1),
    ],
)
def test_a_state_gets_the_types_that_plain_python_would_give_it(first, following):
    game = dj.Game(MDP, Drifter(first, following), episodes=3)
    state, _ = jax.lax.scan(game.step, game.init(jax.random.key(0)), length=3)
    expected = jax.tree.map(jnp.asarray, following(following(following(first))))
    jax.tree.map(functools.partial(np.testing.assert_array_equal, strict=True), state[2], expected)


@pytest.mark.parametrize(
    ("first", "following", "message"),
    [
        (0, lambda s: s + jnp.ones(2), r"init gives state the shape \(\)"),
        (None, lambda s: 0.0, "init returns .* same structure"),
        ({"n": jnp.ones(())}, lambda s: {"n": jnp.int32(1)}, r"state\['n'\] the type float32"),
    ],
)
def test_a_state_that_cannot_be_carried_names_init(first, following, message):
    with pytest.raises(dj.InputError, match=message):
        dj.run(MDP, Drifter(first, following), episodes=2)


def test_without_the_internals_of_jax_a_run_takes_plain_vmap(monkeypatch, experiment):
    text = 'episodes = 9\nseeds = 2\nmdp = {kind = "random"}\nlearner = {kind = "uniform"}\n'
    plain = dj.run_experiment(experiment(text + 'batching = "vmap"'))
    monkeypatch.setattr("dilated_jax.experiment.running.lanes_available", lambda: False)
    monkeypatch.setattr("dilated_jax.batching.replay.in_lanes", None)
    with pytest.warns(RuntimeWarning, match='batching = "vmap" is used'):
        xr.testing.assert_equal(dj.run_experiment(experiment(text)), plain)


class Deriving(Weighted):
    mode: str = "mild"
    _other: int = 0

    def model_post_init(self, context):
        self._weight *= 3.0 if self.mode == "mild" else 2.0


def test_each_point_of_a_sweep_derives_its_own_attributes():
    swept, by_hand = Deriving(mode=["mild", "wild"]), Deriving(name="by hand", eta=[0.1])
    swept._other, by_hand._weight = 1, 5.0
    points = [entry.learner for entry in plan([swept, by_hand]).entries]
    assert [(point._weight, point._other) for point in points] == [(3, 1), (2, 1), (5, 0)]
    assert [point._weight for point in swept.expand()] == [3, 2]


class DerivingInInit(Deriving):
    def __init__(self, **options):
        super().__init__(**options)
        self._other = int(self.mode == "wild")


class DerivingInValidator(Deriving):
    @pydantic.model_validator(mode="after")
    def derive(self):
        self._other = int(self.mode == "wild")
        return self


@pytest.mark.parametrize(
    ("kind", "method"), [(DerivingInInit, "__init__"), (DerivingInValidator, "derive")]
)
def test_a_sweep_names_the_code_that_it_does_not_run_again(kind, method):
    with pytest.warns(UserWarning, match=f"{kind.__name__}.{method} .* value of mode"):
        plan([kind(mode=["mild", "wild"])])
    with warnings.catch_warnings(action="error"):
        plan([kind(name="one", mode="wild"), Deriving(mode=["mild", "wild"])])


class Caching:
    rate = 0.1

    @functools.cached_property
    def double(self):
        return 2 * self.rate

    def init(self, problem, key):
        return self.double

    def policy(self, problem, state):
        return jnp.full(problem.shape, 0.5)

    def update(self, problem, state, trajectory, episode, key):
        return state, None


def test_a_cached_property_follows_the_constants():
    game = dj.Game(MDP, Caching(), episodes=2)
    assert game.init(jax.random.key(0), {"rate": 4.0}).learner == 8


class Halving(Caching):
    def __init__(self, rate):
        self.rate, self.half = rate, rate / 2


def test_constants_name_the_attributes_that_may_stay_behind():
    game, key = dj.Game(MDP, Halving(1.0), episodes=2), jax.random.key(0)
    with pytest.warns(UserWarning, match="Halving.__init__ .* value of rate, so half stays"):
        game.init(key, {"rate": 4.0})
    with warnings.catch_warnings(action="error"):
        assert game.init(key, {"rate": 4.0, "half": 2.0}).learner == 8


class Prices:
    def prepare(self, mdp, episodes):
        return mdp.losses[0]

    def init(self, data, key):
        return {"price": {"up": 1.0}, "price/up": 2.0}

    def losses(self, data, round):
        return data


def test_entries_with_like_names_stay_apart(tmp_path):
    run = functools.partial(dj.run, MDP, Caching(), Prices(), episodes=4, seeds=1, out=tmp_path)
    with interrupted(after=2):
        run()
    results = run(resume=True)
    assert (results.memory_price_up.item(), results.memory_price_up_2.item()) == (1, 2)


@pytest.mark.parametrize("method", ["prepare", "init"])
def test_what_is_no_array_is_named(method):
    adversary = Prices()
    setattr(adversary, method, lambda *_: {"mode": "mild"})
    for build in (
        lambda: plan([Uniform()], adversary),
        lambda: dj.Game(MDP, Uniform(), adversary, episodes=2),
    ):
        with pytest.raises(dj.InputError, match=rf"{method} gives a str at \['mode'\]"):
            build()
