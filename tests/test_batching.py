"""`vmap_last` must give what `jax.vmap` gives, whatever a user's learner does."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import subjaxprs
from numpy.testing import assert_allclose
from random_programs import OPERATIONS, assert_agreement, random_program

from dilated_jax.batching import rules
from dilated_jax.batching.lanes import materialize, plain_vmap
from dilated_jax.batching.transform import lanes_available, vmap_last

SHARED = np.arange(24.0).reshape(2, 3, 4) / 24


def shrink(x, i):
    return lax.while_loop(lambda c: c[0].sum() > 1, lambda c: (c[0] / 2, c[1] + 1), (x, 0))


def passed_on(x, i):
    """The runs come to differ only after two turns."""
    return lax.fori_loop(0, 7, lambda _, c: (c[1], c[2], c[2] + x[0, 0, 0]), (0.0, 1.0, 2.0))


def keyed(x, i):
    key = jax.random.fold_in(jax.random.key(0), i[0])
    return jax.random.normal(jax.random.split(key)[1], (3,)), jax.random.categorical(key, x)


doubled = jax.custom_batching.sequential_vmap(lambda x: 2 * x)

FUNCTIONS = {
    "elementwise": lambda x, i: (jnp.exp(x) / (1 + x**2) - SHARED, jnp.clip(x, 0.2, x[0]), -i),
    "softmax": lambda x, i: (jax.nn.softmax(x, 1), jax.nn.logsumexp(x), jax.nn.relu(x - 0.5)),
    "reductions": lambda x, i: (
        (x * x[:, :1]).sum((0, 2)),
        (x > 0.1).all(1),
        (i > 0).sum(),
        x.std(),
    ),
    "long": lambda x, i: (jnp.tile(x, 50).min(-1), jnp.tile(x, 301).sum(-1), x[:0].sum(0)),
    "shapes": lambda x, i: (x.T.reshape(6, 4)[::-1, 1::2], jnp.stack([x, SHARED], 1), x.ravel("F")),
    "joins": lambda x, i: (jnp.concatenate([SHARED, x], 2), jnp.pad(x, 1), jnp.roll(x, i[0], 1)),
    "own indices": lambda x, i: (x[i[0]], x[:, i], x[i % 2, :, i], jnp.asarray(SHARED)[0, i]),
    "shared indices": lambda x, i: (x[:, np.array([2, 0])], x[np.array([[1], [0]]), 1]),
    "scatter": lambda x, i: (
        x.at[0, i].add(x[1, 0]),
        x.at[:, i[0]].set(7),
        x.at[:, np.array([1, 1])].add(x[:, :2]),
        jnp.zeros((3, 2)).at[i, 1].add(1),
        x.at[i + 1].mul(2, mode="drop"),
        x.at[i + 1].add(2),
    ),
    "order": lambda x, i: (jnp.sort(x), x.argmax(1), x.cumsum(1), jnp.take_along_axis(i, i % 2, 0)),
    "products": lambda x, i: (x[0] @ x[1].T, SHARED @ x[0, 0], jnp.linalg.norm(x, axis=1)),
    "scan": lambda x, i: lax.scan(lambda c, y: (c * y + i[0], (c, 1.0)), x[0, 0, 0], x.ravel()),
    "short scan": lambda x, i: lax.scan(lambda c, y: (c + y, c), SHARED[0], x, reverse=True),
    "while": shrink,
    "carry": passed_on,
    "cond": lambda x, i: lax.cond(i[0] > 0, jnp.sin, jnp.cos, x),
    "gradient": lambda x, i: jax.grad(lambda y: jax.checkpoint(jnp.tanh)(y * x).sum())(x),
    "random": keyed,
    "bits": lambda x, i: (lax.bitcast_convert_type(x, jnp.uint32).sum(-1), (i << 2).view(float)),
    "clamped": lambda x, i: (
        lax.dynamic_slice_in_dim(x, jnp.int32(-6), 1, 2),
        lax.dynamic_update_slice_in_dim(x, -x[..., :1], jnp.int32(-6), 2),
    ),
    "no turns": lambda x, i: lax.scan(lambda c, y: (c + y, c), x[0], x[:0]),
    "callback": lambda x, i: jax.pure_callback(np.sort, x, x, vmap_method="sequential"),
    "own rule": lambda x, i: doubled(x) + doubled(SHARED),
    "constant": lambda x, i: (jnp.ones(2), 3),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_agrees_with_vmap(float64, name):
    lanes = 3
    rng = np.random.default_rng(lanes)
    arguments = (
        rng.random((2, 3, 4, lanes)) * np.arange(1, lanes + 1),
        rng.integers(3, size=(2, lanes)),
    )
    ours = jax.jit(vmap_last(FUNCTIONS[name]))(*arguments)
    theirs = jax.jit(jax.vmap(FUNCTIONS[name], -1, -1))(*arguments)
    for one, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        assert_allclose(one, other, rtol=1e-12, atol=1e-12)


PROGRAMS = 12


def nth_program(seed):
    """Together, the programs have every operation."""
    names = np.random.default_rng(0).permutation(list(OPERATIONS))[seed::PROGRAMS].tolist()
    return random_program(seed, names, lanes=[4, 19, 1][seed % 3])


@pytest.mark.parametrize("seed", range(PROGRAMS))
def test_a_random_program_agrees_with_vmap(seed):
    assert_agreement(*nth_program(seed))


def test_the_random_programs_meet_every_rule():
    def primitives(jaxpr):
        own = {equation.primitive.name for equation in jaxpr.eqns}
        return own.union(*map(primitives, subjaxprs(jaxpr)))

    met = set()
    for program, arguments in map(nth_program, range(PROGRAMS)):
        met |= primitives(jax.make_jaxpr(program)(*(x[..., 0] for x in arguments)).jaxpr)
    assert {*rules.COSTS, *rules.RULES, *rules.CALLS, "scan", "while"} - met == set()


def test_a_weak_type_stays_weak():
    scaled = vmap_last(jnp.multiply)(jnp.full(3, 2.0), jnp.ones(3, "float16"))
    assert scaled.dtype == "float16"


def test_a_callback_is_called_for_each_run():
    seen = []
    vmap_last(lambda x: jax.debug.callback(lambda y: seen.append(int(y)), x.sum()))(jnp.eye(2) * 3)
    jax.effects_barrier()
    assert seen == [3, 3]


def test_an_argument_of_one_lane_serves_all():
    assert vmap_last(jnp.multiply)(jnp.arange(3), jnp.array([2])).tolist() == [0, 2, 4]


def test_plain_vmap_is_jax_s_own():
    def traced(batch):
        return str(jax.make_jaxpr(batch(lambda x: jnp.exp(x).sum()))(SHARED))

    plain = traced(lambda function: jax.vmap(function, -1, -1))
    assert lanes_available() and traced(vmap_last) != plain
    with plain_vmap(True):
        assert traced(vmap_last) == plain
        assert materialize(SHARED) is SHARED


@pytest.mark.parametrize(
    "name", ["jax.extend.core.Literal", "jax.interpreters.partial_eval.dce_jaxpr"]
)
def test_a_jax_without_the_internals_gets_vmap(monkeypatch, request, name):
    for module in ("replay", "analysis"):
        monkeypatch.delitem(sys.modules, f"dilated_jax.batching.{module}", raising=False)
    monkeypatch.delattr(name)
    lanes_available.cache_clear()
    request.addfinalizer(lanes_available.cache_clear)
    assert not lanes_available()
    assert vmap_last(jnp.sum)(jnp.ones((2, 3))).tolist() == [2, 2, 2]
