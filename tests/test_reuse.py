"""Programs are kept between runs, and never served stale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dilated_jax as dj
from dilated_jax.adversaries import Switching
from dilated_jax.learners import Predictive, Tabular, Uniform
from dilated_jax.simulation import reuse

LEVEL = 0.25


@pytest.fixture
def compilations():
    seen = []

    def note(event, duration, **_):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize("kind", [Tabular, Predictive])
def test_other_numbers_of_the_same_shapes_compile_nothing(kind, compilations):
    def run(seed):
        mdp, learner = dj.mdps.random(3, 2, 5, seed=seed), kind(bonus_scale=0.1 * seed)
        return dj.run(mdp, learner, Switching(), episodes=40 * seed, seeds=[seed, 9]).regret

    reuse._programs.clear()
    run(1)
    assert compilations
    compilations.clear()
    reused = run(2)
    assert not compilations
    reuse._programs.clear()
    assert (reused == run(2)).all()


def test_a_users_function_is_reused_only_while_it_does_the_same(compilations, monkeypatch):
    table = np.ones((40, 30, 2))

    def adversary(episode, key, policy):
        return LEVEL * jnp.asarray(table)

    def loss():
        compilations.clear()
        results = dj.run(dj.mdps.random(40, 30, 2), Uniform(), adversary, episodes=1, seeds=1)
        return results.learner_loss.item()

    assert_allclose([loss(), loss()], 10, rtol=1e-5)
    assert not compilations
    monkeypatch.setitem(globals(), "LEVEL", 0.5)
    assert_allclose(loss(), 20, rtol=1e-5)
    table[20] = 0
    assert_allclose(loss(), 19.5, rtol=1e-5)


def test_a_patched_built_in_is_compiled_anew(monkeypatch):
    def policy():
        return dj.run(dj.mdps.random(1, 1, 2), Tabular(), episodes=20, seeds=1).final_policy

    assert (policy() != 0.5).all()
    monkeypatch.setattr(Tabular, "estimate", lambda self, step: 0 * step.high)
    assert (policy() == 0.5).all()


def test_what_is_kept_is_bounded(monkeypatch):
    monkeypatch.setattr(reuse, "MOST_PROGRAMS", 3)
    for actions in (1, 2, 3):
        dj.run(dj.mdps.random(1, 1, actions), Uniform(), episodes=1, seeds=1)
    assert len(reuse._programs) == 3
