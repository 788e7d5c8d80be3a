"""`check_learner` passes sound learners, and names the method of each fault."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dilated_jax as dj
from dilated_jax.batching import rules
from dilated_jax.learners import LinearQ, Tabular

MDP = dj.mdps.random(2, 3, 2)
MASKED = dj.MDP(MDP.transitions, MDP.losses[0], available=np.array([[1, 0], [1, 1], [1, 1]], bool))
CONTINUOUS = dj.mdps.continuous_low_rank(horizon=2, actions=2)
SEEN, GENERATOR = [], np.random.default_rng(0)


class Sound:
    """Its count starts as an integer, it notes the shape on itself, and it writes into its dict."""

    def init(self, problem, key):
        self.shape = problem.shape
        return {"scores": jnp.zeros(self.shape), "count": 0}

    def policy(self, problem, state):
        return jax.nn.softmax(-state["scores"])

    def update(self, problem, state, trajectory, episode, key):
        visited = jnp.arange(problem.horizon), trajectory.states, trajectory.actions
        state["scores"] = state["scores"].at[visited].add(self.charge(trajectory))
        state["count"] += 0.5
        return state, None

    def charge(self, trajectory):
        return trajectory.losses - trajectory.losses.mean()


def changed(base=Sound, **members):
    return type("Mine", (base,), {"__module__": __name__, **members})()


def count_calls(self, trajectory):
    self.calls = getattr(self, "calls", 0) + 1
    return trajectory.losses


def giving(**entries):
    return lambda self, problem, state, *_: (state | entries, None)


def callback(self, trajectory):
    x = trajectory.losses
    return jax.pure_callback(lambda x: x * np.float32(next(TICKS)), x, x, vmap_method="sequential")


TICKS = iter(range(10**6))
crooked = jax.custom_batching.custom_vmap(lambda x: x)
crooked.def_vmap(lambda size, mapped, x: (2 * x, mapped[0]))

FAULTS = {
    r"is no learner": object(),
    r"needs = 'features'": changed(needs="features"),
    r"Mine.init: state\['kind'\] is a str": changed(init=lambda *_: {"kind": "a"}),
    r"Mine.update: it must return a pair": changed(update=lambda self, problem, state, *_: state),
    r"Mine's init returns .* its update returns": changed(update=giving(more=1)),
    r"state\['count'\] the shape \(\), but its update": changed(update=giving(count=jnp.ones(2))),
    r"type float32, but its update gives it the type int32": changed(
        update=giving(scores=jnp.zeros(MDP.shape, "int32"))
    ),
    r"Mine.policy: its shape is \(3, 2\)": changed(policy=lambda *_: jnp.full((3, 2), 0.5)),
    r"Mine.policy: it must return a table": changed(policy=lambda *_: lambda h, x: x),
    r"Mine.policy: it changes the state": changed(policy=lambda _, p, x: x.pop("scores")),
    r"Mine.policy gives \[0. 0.\] in layer 0, state 0 after init": changed(
        policy=lambda self, problem, state: state["scores"]
    ),
    r"Mine.policy gives \[nan nan\] .* after 1 calls of update": changed(
        charge=lambda self, trajectory: jnp.log(trajectory.losses - 2)
    ),
    r"Mine.update, in Mine.charge: TracerBool.* jnp.where": changed(
        charge=lambda self, trajectory: 1 if trajectory.losses[0] > 0 else 0
    ),
    r"Mine.update is not pure: it changes self.calls": changed(charge=count_calls),
    r"it changes SEEN": changed(charge=lambda self, trajectory: SEEN.append(1) or 0),
    r"it changes GENERATOR": changed(charge=lambda *_: GENERATOR.random() < 1e-9),
    r"Mine.update: it draws from a global": changed(charge=lambda *_: np.random.rand()),
    r"update: it draws from a global": changed(charge=lambda *_: random.random()),
    r"a second call computes": changed(charge=lambda *_: np.random.default_rng().random(2)),
    r"Mine.update gives two results": changed(charge=callback),
    r"in state\['scores'\] in a batch than alone; so does jax.vmap": changed(
        charge=lambda self, trajectory: crooked(trajectory.losses)
    ),
    r"^Mine.bonus: Concretization": changed(Tabular, bonus=lambda self, step: float(self.eta)),
    r"with your bonus: bonus gave shape": changed(Tabular, bonus=lambda _, step: step.high[0]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    with pytest.raises(dj.InputError, match=message):
        dj.check_learner(FAULTS[message], MDP)


def test_a_learner_is_held_to_the_available_actions():
    assert dj.check_learner(changed(needs=("features",))) is None
    with pytest.raises(dj.InputError, match=r"Sound.policy .* unavailable action"):
        dj.check_learner(Sound(), MASKED)


def test_each_end_of_a_sweep_is_tried():
    class Scaled(Tabular):
        mass: float = 1.0

        def improve(self, step, scores, losses):
            return scores, self.mass * step.policy

    with pytest.raises(dj.InputError, match=r"Scaled.policy, with your improve, gives \[1. 1.\]"):
        dj.check_learner(Scaled(mass=[1, 2], transitions="known"), dj.mdps.random(1, 1, 2))


def test_a_fault_of_the_lanes_is_told_from_the_users(monkeypatch):
    monkeypatch.setitem(rules.REDUCTIONS, "reduce_sum", rules.REDUCTIONS["reduce_max"])
    with pytest.raises(dj.InputError, match='batching="vmap"'):
        dj.check_learner(Sound(), MDP)


def test_on_continuous_states_the_rows_that_are_met_are_checked():
    def policy(self, problem, state):
        return lambda h, x: jnp.full(2, 0.5 + (h == 1) * (state["count"] == 2))

    learner = changed(
        policy=policy, update=lambda _, p, x, *__: (x | {"count": x["count"] + 1}, None)
    )
    with pytest.raises(dj.InputError, match="in layer 1 after 2 calls of update, which is no"):
        dj.check_learner(learner, CONTINUOUS)


@pytest.mark.parametrize(
    ("learner", "mdp"),
    [(Tabular(transitions="known"), MASKED), (LinearQ(N=2), CONTINUOUS)],
)
def test_built_in_learners_pass(learner, mdp):
    assert dj.check_learner(learner, mdp) is None


class Blocks(Sound):
    """It takes up its scores after every `period` episodes."""

    period, says = 60, 60

    def init(self, problem, key):
        return super().init(problem, key) | {"played": jnp.zeros(problem.shape)}

    def policy(self, problem, state):
        return jax.nn.softmax(-1e-4 * state["played"])

    def update(self, problem, state, *episode):
        state, _ = super().update(problem, state, *episode)
        due = 2 * state["count"] % self.period == 0
        return state | {"played": jnp.where(due, state["scores"], state["played"])}, None

    def holds(self, problem, state):
        return 2 * state["count"] % self.says != 0


def test_a_policy_that_is_said_to_be_held_must_not_change():
    assert dj.check_learner(Blocks(), MDP) is None
    with pytest.raises(dj.InputError, match=r"Mine.holds is true after 60 calls of update, but"):
        dj.check_learner(changed(Blocks, says=120), MDP)
    with pytest.raises(dj.InputError, match=r"Mine.holds: it must return one boolean"):
        dj.check_learner(changed(holds=lambda self, problem, state: state["count"]), MDP)


def test_a_learner_that_needs_the_losses_gets_their_table():
    def charge(self, trajectory):
        return trajectory.table[:, 0, 0]

    assert dj.check_learner(changed(charge=charge, needs=("losses",)), MDP) is None
    with pytest.raises(dj.InputError, match=r"in Mine.charge: .* only if the learner has needs"):
        dj.check_learner(changed(charge=charge), MDP)
