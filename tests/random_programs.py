"""Random programs, composed from every primitive that the lanes have a rule for.

An operation takes a NumPy generator and `pick`, which gives it earlier values of the shape and
dtype that it asks for. All numbers are small multiples of a half, NaN or infinite, and inexact
results are rounded before they are used again, so that two right programs agree exactly.

`python tests/random_programs.py 1000` tries that many, which takes about a second each.
"""

import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.testing import assert_allclose

from dilated_jax.batching.transform import vmap_last
from dilated_jax.simulation.compiler import compile_tuned

FLOATS = ["float32", "float32", "float16", "bfloat16"]
INTEGERS = ["int32", "int32", "int8", "uint8", "uint32"]
REAL = FLOATS + INTEGERS
NUMBERS = [*REAL, "complex64"]
BITS = [*INTEGERS, "bool", "bool"]
ANY = [*NUMBERS, "bool"]
SIZES = [0, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3, 4, 4]


def one_of(rng, choices):
    return choices[rng.integers(len(choices))]


def some_shape(rng, least_rank=0):
    return tuple(one_of(rng, SIZES) for _ in range(rng.integers(least_rank, 4)))


def numbers(rng, shape, dtype):
    values = rng.integers(-6, 7, shape)
    if jnp.issubdtype(dtype, jnp.floating):
        odd = rng.choice([np.nan, np.inf, -np.inf], shape)
        values = np.where(rng.random(shape) < 0.06, odd, values / 2)
    return np.asarray(values > 0 if dtype == "bool" else values).astype(jnp.dtype(dtype))


def tamed(x):
    """Coarse enough to hide rounding, and small enough for sums to be exact in any order."""
    if jnp.issubdtype(x.dtype, jnp.complexfloating):
        return lax.complex(
            *(jnp.nan_to_num(tamed(y), posinf=1, neginf=1) for y in (x.real, x.imag))
        )
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    coarse = jnp.clip(jnp.floor(x.astype("float32") * 2 + 0.3217), -7, 7) / 2
    return jnp.where(jnp.isfinite(x), jnp.where(coarse == 0, 0, coarse).astype(x.dtype), x)


def pointwise(function, dtypes, arity=1):
    def operation(rng, pick):
        first = pick(dtype=one_of(rng, dtypes))
        shapes = [first.shape, (), tuple(one_of(rng, [n, 1]) for n in first.shape)]
        shapes = shapes[: 2 if function is lax.clamp else 3]
        others = [pick(one_of(rng, shapes), first.dtype) for _ in range(arity - 1)]
        return function(*others[:1], first, *others[1:])

    return operation


def reduction(function, dtypes):
    def operation(rng, pick):
        shape = one_of(rng, [some_shape(rng), some_shape(rng), some_shape(rng), (2, 70)])
        x = pick(shape, one_of(rng, dtypes))
        if x.dtype in ("float16", "bfloat16") and x.size > 16:  # such a sum is not exact
            x = x.astype("float32")
        if rng.random() < 0.6:  # the reduction then takes its operand apart
            x = lax.max(x, pick(tuple(one_of(rng, [n, 1]) for n in shape), x.dtype))
        return function(x, tuple(axis for axis in range(x.ndim) if rng.random() < 0.6))

    return operation


def select(rng, pick):
    x = pick()
    which = pick(one_of(rng, [x.shape, ()]), one_of(rng, ["bool", "int32"]))
    cases = [x, pick(x.shape, x.dtype)]
    return lax.select_n(*([which, *cases] if which.dtype == bool else [which % 3, x, *cases]))


def bitcast(rng, pick):
    source, target = (jnp.dtype(one_of(rng, ["int32", "uint8", "int16", "uint32"])) for _ in "ab")
    ratio = target.itemsize // source.itemsize
    return lax.bitcast_convert_type(pick(some_shape(rng) + (ratio,) * (ratio > 1), source), target)


def view(rng, pick):
    x = pick(some_shape(rng, 1))
    order, axis = rng.permutation(x.ndim).tolist(), int(rng.integers(-x.ndim, x.ndim))
    return (
        lax.transpose(x, order),
        lax.reshape(x, x.shape[::-1], one_of(rng, [None, order])),
        lax.squeeze(x[None, ..., None], one_of(rng, [[0], [-1], [0, -1]])),
        lax.broadcast_in_dim(x, (2, *(3 if n == 1 else n for n in x.shape)), range(1, x.ndim + 1)),
        jnp.flip(x, axis)[..., 1::2],
    )


def join(rng, pick):
    x = pick(some_shape(rng, 1))
    y, axis = pick(x.shape, x.dtype), int(rng.integers(-x.ndim, x.ndim))
    cut = int(rng.integers(x.shape[axis] + 1))
    return (
        jnp.concatenate([x, y], axis),
        jnp.stack([y, x], axis),
        *lax.split(x, [cut, x.shape[axis] - cut], axis),
        *jnp.unstack(x, axis=axis),
    )


def window(rng, pick):
    x = pick()
    index = one_of(rng, ["int32", "int8", "uint8"])
    starts = [pick((), index) for _ in x.shape]
    sizes = tuple(int(rng.integers(min(1, n), n + 1)) for n in x.shape)
    patch = pick(sizes, x.dtype)
    return lax.dynamic_slice(x, starts, sizes), lax.dynamic_update_slice(x, patch, starts)


def indexed(rng, pick):
    """The indices repeat, and leave their range."""
    x = pick(tuple(max(n, 1) for n in some_shape(rng, 1)), one_of(rng, REAL))
    places, index = some_shape(rng)[:2], one_of(rng, ["int32", "int32", "int8", "uint8"])
    where = [pick(places, index) // 2 if rng.random() < 0.6 else slice(None) for _ in x.shape]
    at, mode = x.at[tuple(where)], one_of(rng, ["clip", "fill", "drop", None])
    taken = at.get(mode=mode)
    new = pick(taken.shape, x.dtype)
    along = jnp.take_along_axis(x, pick((*x.shape[:-1], 2), "int32"), -1, mode=mode)
    return taken, at.set(new, mode=mode), at.add(new, mode=mode), at.max(new, mode=mode), along


def inner_program(rng, pick):
    """A function of some values, which gives others like them and one more."""
    seed, outer = rng.integers(2**32), [pick(), pick()]

    def body(carry, *others):
        rng = np.random.default_rng(seed)
        pool = Pool(rng, [*outer, *others, *carry])
        pool.extend(one_of(rng, list(SIMPLE)))
        return [pool.pick(x.shape, x.dtype) for x in carry], pool.pick()

    return body


def scan(rng, pick):
    length, reverse = one_of(rng, [0, 1, 2, 7]), rng.random() < 0.5
    rows = pick((length, *some_shape(rng)[:2]))
    return lax.scan(inner_program(rng, pick), [pick(), pick()], rows, reverse=reverse)


def loop(rng, pick):
    body, turns = inner_program(rng, pick), pick((), "int32") % 4
    return lax.fori_loop(0, turns, lambda i, carry: body(carry, i)[0], [pick(), pick()])


def branch(rng, pick):
    bodies = [inner_program(rng, pick) for _ in range(2)]
    return lax.switch(pick((), "int32"), [lambda x, f=f: f(x)[0] for f in bodies], [pick()])


def call(rng, pick):
    body = inner_program(rng, pick)
    with_jvp, with_vjp = jax.custom_jvp(lambda x: -x), jax.custom_vjp(lambda x: x * x)
    with_jvp.defjvps(lambda tangent, *_: 3 * tangent)
    with_vjp.defvjp(lambda x: (x * x, x), lambda x, cotangent: (x - cotangent,))
    x = pick(dtype="float32")
    gradient = jax.grad(lambda y: (with_jvp(y) * y + with_vjp(y)).sum())(x)
    wrap = one_of(rng, [jax.jit, jax.checkpoint])
    return wrap(body)([pick()]), with_jvp(x), with_vjp(x), gradient, lax.optimization_barrier(x)


def keyed(rng, pick):
    keys = jax.random.split(jax.random.fold_in(jax.random.key(1), pick((), "uint32")), (2, 2))
    key = jnp.where(pick((), "bool"), keys.T.reshape(4)[pick((), "int32") % 4], keys[0, 1])
    key = lax.fori_loop(0, pick((), "int32") % 3, lambda i, k: jax.random.fold_in(k, i), key)
    return jax.random.bits(key, (2,))


def _pointwise(names, dtypes, arity=1):
    return {name: pointwise(getattr(lax, name), dtypes, arity) for name in names.split()}


SIMPLE = {
    **_pointwise("ceil floor round is_finite cos exp exp2 expm1 log log1p", FLOATS),
    **_pointwise("logistic rsqrt sin sqrt tanh", FLOATS),
    **_pointwise("abs", [*FLOATS, "int32", "complex64"]),
    **_pointwise("neg square stop_gradient", NUMBERS),
    **_pointwise("sign", REAL),
    **_pointwise("bitwise_not", BITS),
    **_pointwise("add sub mul eq ne", NUMBERS, 2),
    **_pointwise("div rem min max ge gt le lt", REAL, 2),
    **_pointwise("pow", FLOATS, 2),
    **_pointwise("bitwise_and bitwise_or bitwise_xor", BITS, 2),
    **_pointwise("shift_left", INTEGERS, 2),
    **_pointwise("clamp", REAL, 3),
    "integer_pow": pointwise(lambda x: x**3, REAL),
    "copy": pointwise(jnp.copy, ANY),
    "weak": lambda rng, pick: jnp.where(pick((), "bool"), 1.5, 2) * pick(),
    "reduce_sum": reduction(lax.reduce_sum, REAL),
    "reduce_min": reduction(lax.reduce_min, [*REAL, "bool"]),
    "reduce_max": reduction(lax.reduce_max, [*REAL, "bool"]),
    "reduce_and": reduction(lax.reduce_and, BITS),
    "reduce_or": reduction(lax.reduce_or, BITS),
    **{
        operation.__name__: operation
        for operation in (select, bitcast, view, join, window, indexed)
    },
}
OPERATIONS = SIMPLE | {f.__name__: f for f in (scan, loop, branch, call, keyed)}


class Pool:
    """The values that a program has so far."""

    def __init__(self, rng, values):
        self.rng, self.values = rng, list(values)

    def pick(self, shape=None, dtype=None):
        """Mostly an earlier value, made to fit; sometimes a constant, which all runs share."""
        x = one_of(self.rng, one_of(self.rng, [self.values, self.values[-2:]]))
        shape, dtype = x.shape if shape is None else shape, jnp.dtype(dtype or x.dtype)
        if x.size == 0 or self.rng.random() < 0.25:
            return jnp.asarray(numbers(self.rng, shape, dtype))
        if x.shape != shape:
            x = x.ravel()[self.rng.integers(x.size, size=math.prod(shape))].reshape(shape)
        if x.dtype == dtype:
            return x
        return x.real > 0 if dtype == "bool" else tamed(x.real.astype(dtype))

    def extend(self, name):
        results = jax.tree.leaves(OPERATIONS[name](self.rng, self.pick))
        self.values += map(tamed, results)
        return results


def random_program(seed, names, lanes):
    """A function that applies the named operations in turn, and its arguments with their lanes."""
    rng = np.random.default_rng(seed)
    dtypes = ["float32", "float32", "int32", "bool", one_of(rng, ANY)]
    shapes = [(2, 3), some_shape(rng), (4,), some_shape(rng), some_shape(rng)]
    widths = [lanes, lanes, lanes, lanes, one_of(rng, [1, lanes])]
    arguments = [numbers(rng, (*s, n), d) for s, n, d in zip(shapes, widths, dtypes, strict=True)]

    def program(*values):
        pool = Pool(np.random.default_rng([seed, 1]), values)
        return {f"{n} {name}": pool.extend(name) for n, name in enumerate(names)}

    return program, arguments


def assert_agreement(program, arguments):
    """The lanes, compiled as `run` compiles them, against `jax.vmap` as users call it."""
    lanes = arguments[0].shape[-1]
    first = [np.moveaxis(np.broadcast_to(x, (*x.shape[:-1], lanes)), -1, 0) for x in arguments]
    plain = jax.jit(jax.vmap(program, 0, -1))
    # With its own options, XLA hands a large `max` to a library that drops NaN.
    theirs = (plain if lanes < 32 else compile_tuned(plain, *first))(*first)
    ours = compile_tuned(jax.jit(vmap_last(program)), *arguments)(*arguments)
    for name in theirs:
        for one, other in zip(ours[name], theirs[name], strict=True):
            assert jax.typeof(one) == jax.typeof(other), name
            inexact = jnp.issubdtype(one.dtype, jnp.inexact)
            rounding = 8 * float(jnp.finfo(one.dtype).eps) if inexact else 0
            one, other = (np.asarray(x).astype(complex) for x in (one, other))
            assert_allclose(one, other, rounding, rounding, err_msg=name)


if __name__ == "__main__":
    every = list(OPERATIONS)
    for seed in range(int(sys.argv[1])):
        rng = np.random.default_rng(seed)
        names = [one_of(rng, every[one_of(rng, [0, every.index("weak")]) :]) for _ in range(5)]
        print(seed, *names, flush=True)
        assert_agreement(*random_program(seed, names, one_of(rng, [1, 2, 4, 16, 19, 300])))
