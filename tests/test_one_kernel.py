import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dilated_jax as dj
from dilated_jax.batching import one_kernel
from dilated_jax.batching.lanes import materialize
from dilated_jax.batching.one_kernel import AVAILABLE, joined
from dilated_jax.learners import Tabular

pytestmark = pytest.mark.skipif(not AVAILABLE, reason="this JAX gets no single kernels")
MARK = "xla_cpu_small_call"


def entry(program):
    return program.as_text().partition("ENTRY")[2]


def test_a_small_batch_is_one_kernel_with_the_same_results(monkeypatch, float64):
    mdp, keys = dj.mdps.random(3, 2, 2), jax.random.split(jax.random.key(0), 3)
    players = Tabular(confidence_scale=0.05), dj.adversaries.Stochastic()

    def lowered():
        regret = jax.vmap(lambda key: dj.simulate(key, mdp, *players, episodes=300).regret)
        return jax.jit(regret).lower(keys)

    as_one = lowered()
    monkeypatch.setattr(one_kernel, "AVAILABLE", False)
    as_many = lowered()
    assert ["scatter" in x.as_text() for x in (as_one, as_many)] == [False, False]
    assert MARK in as_one.as_text() and MARK not in as_many.as_text()
    assert_allclose(as_one.compile()(keys), as_many.compile()(keys), rtol=1e-9)


@pytest.mark.parametrize(
    ("function", "marked"),
    [
        (lambda x: x[:32, :32].sum(0), True),
        (lambda x: x.sum(0), False),
        (lambda x: x @ x, False),
        (lambda x: x.cumsum(0), False),
        (jnp.sort, False),
    ],
)
def test_what_xla_cannot_compile_in_one_kernel_stays_several(function, marked):
    values = np.random.default_rng(0).integers(0, 9, (256, 256)).astype(np.float32)
    lowered = jax.jit(joined(function)).lower(values)
    assert (MARK in lowered.as_text()) == marked
    assert_array_equal(lowered.compile()(values), function(jnp.asarray(values)))


def test_an_argument_that_xla_simplifies_away_does_not_abort():
    ones = np.ones(512, np.int32)
    assert_array_equal(jax.jit(joined(lambda x, y: x + 0 * y + 1))(ones, ones), 2 * ones)


def test_one_layer_whose_tables_of_moves_are_empty_does_not_abort():
    results = dj.run(dj.mdps.random(1, 1, 2), Tabular(), episodes=1000, seeds=1, records=1)
    assert results.regret.item() > 0


def test_a_barrier_holds_under_a_plain_jit_and_copies_nothing():
    def twice(x):
        return jnp.add(*materialize((jnp.sin(x) + 1, jnp.cos(x) - 1))) * 2

    x = np.linspace(0, 1, 4096, dtype=np.float32)
    text = entry(jax.jit(twice).lower(x).compile())
    assert len(re.findall(r" fusion\(", text)) == 3 and " copy(" not in text
    exported = jax.export.export(jax.jit(twice))(x)
    assert_allclose(exported.call(x), 2 * (np.sin(x) + np.cos(x)), rtol=1e-5)
    slope = jax.jit(jax.vmap(jax.grad(twice)))(x)
    assert_allclose(slope, 2 * (np.cos(x) - np.sin(x)), atol=1e-5)
