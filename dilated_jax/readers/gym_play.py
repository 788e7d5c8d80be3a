"""Playing an environment from a fixed seed, to see what it really does."""

import contextlib
import copy
import functools
import inspect
import itertools
import random
import warnings
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dilated_jax.readers.gym_table import plain
from dilated_jax.readers.outcomes import Outcomes

LEAST_STEPS, MOST_STEPS, STEPS_A_PAIR = 5000, 20_000, 3
FILMING = ("RecordVideo", "HumanRendering", "RenderCollection")


class Unplayable(Exception):
    """The environment cannot be stepped, or its states cannot be told."""


class Transition(NamedTuple):
    t: int
    x: int
    a: int
    y: int | None  # None if the table has no such state
    reward: float
    done: bool
    cut: bool
    altered: bool  # whether a wrapper changed the reward


class Prober:
    """Steps the outermost of `layers`, and reads the states off the `holder` of the table."""

    def __init__(self, layers: list[Any], holder: Any, outcomes: Outcomes) -> None:
        self.layers, self.holder, self.outcomes = layers, holder, outcomes
        self.index = {state: number for number, state in enumerate(outcomes.states)}
        self.seeds: Iterator[dict[str, int]] = itertools.repeat({})
        self.seen: Any = None
        self.paid: Any = None
        self.attribute: str | None = None  # that holds the state, if observations do not

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[None]:
        """Afterwards the attributes of the environment and the global generators are as before."""
        saved = [(vars(layer), dict(vars(layer))) for layer in self.layers]
        generators = random.getstate(), np.random.get_state()
        try:
            random.seed(0)
            np.random.seed(0)
            shared = {id(layer): layer for layer in self.layers}
            for attributes, before in saved:
                for name in before.keys() - {"P"}:
                    attributes[name] = _duplicate(before[name], shared)
            if vars(self.layers[-1]).get("render_mode") == "human":
                self.layers[-1].render_mode = None
            for name, layer in itertools.product(("reset", "step"), reversed(self.layers)):
                if layer is self.holder and hasattr(layer, name):
                    vars(layer)[name] = self._watched(getattr(layer, name))
                elif type(layer).__name__ in FILMING:
                    vars(layer)[name] = getattr(layer.env, name)
            with warnings.catch_warnings(action="ignore"):
                yield
        finally:
            random.setstate(generators[0])
            np.random.set_state(generators[1])
            for attributes, before in saved:
                attributes.clear()
                attributes.update(before)

    def starts(self, count: int) -> list[int]:
        try:
            self._call("reset", seed=0)
            self.seeds = ({"seed": seed} for seed in itertools.count())
        except Unplayable:  # the old interface
            with contextlib.suppress(Exception):
                self.layers[0].seed(0)
            self._call("reset")
        if self._state() is None:
            for self.attribute in ("s", "state", None):
                if self._state() is not None:
                    break
        return [self._reset() for _ in range(count)]

    def steps(self, horizon: int) -> list[Transition]:
        """Episodes that head for the pairs which have been tried least."""
        from scipy.sparse import csr_array

        table = self.outcomes
        shape = len(table.states), len(table.actions)
        pair, pairs = table.x * shape[1] + table.a, shape[0] * shape[1]
        moves = csr_array((table.chance * ~table.done, (pair, table.y)), (pairs, shape[0]))
        tried = np.full(shape, np.inf)
        tried.flat[pair[table.chance > 0]] = 1
        tried.flat[pair[table.paid == -np.inf]] = np.inf
        playable = np.isfinite(tried).any(1)
        rng, steps = np.random.default_rng(0), []
        x, t = self._reset(), 0
        for count in range(min(MOST_STEPS, LEAST_STEPS + STEPS_A_PAIR * pairs)):
            if count % max(100, pairs // 20) == 0:
                ahead, novelty = np.zeros(shape), 1 / tried
                for _ in range(min(horizon, 50)):
                    values = np.maximum.reduce(list(np.maximum(novelty, ahead).T))
                    ahead = 0.97 * (moves @ values).reshape(shape)
                ahead[novelty == 0] = 0
            if playable[x]:
                a = int(
                    (np.maximum(1 / tried[x], ahead[x]) * rng.uniform(1, 1.02, shape[1])).argmax()
                )
                tried[x, a] += 1
                ahead[x, a] *= 0.97  # or a stale plan would circle
                steps.append(step := self._step(t, x, a))
                if not (step.done or step.cut or step.y is None or t + 1 == horizon):
                    x, t = step.y, t + 1
                    continue
            x, t = self._reset(), 0
        return steps

    def _watched(self, method: Any) -> Any:
        @functools.wraps(method)
        def watched(*arguments: Any, **options: Any) -> Any:
            result = method(*arguments, **options)
            stepped = bool(arguments) and isinstance(result, tuple) and len(result) > 2
            paired = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)
            self.seen = result[0] if stepped or paired else result
            self.paid = result[1] if stepped else None
            return result

        return watched

    def _call(self, name: str, *arguments: Any, **options: Any) -> Any:
        try:
            return getattr(self.layers[0], name)(*arguments, **options)
        except Exception as error:  # the environment's own code may raise anything
            raise Unplayable(f"{name}() raised {error!r}") from error

    def _state(self) -> int | None:
        seen = self.seen
        if self.attribute:
            seen = getattr(self.layers[-1], self.attribute, None)
        try:
            return self.index.get(plain(seen))
        except TypeError:
            return None

    def _reset(self) -> int:
        self._call("reset", **next(self.seeds))
        if (state := self._state()) is None:
            raise Unplayable(f"reset() gives {self.seen!r:.60}, which is not a state of P")
        return state

    def _step(self, t: int, x: int, a: int) -> Transition:
        result = self._call("step", self.outcomes.actions[a])
        try:
            _, reward, done, *rest = result
            cut = len(rest) == 2 and bool(rest[0])
            if len(rest) == 1 and isinstance(rest[0], dict) and rest[0].get("TimeLimit.truncated"):
                done, cut = False, True
            return Transition(
                t, x, a, self._state(), float(reward), bool(done), cut, reward != self.paid
            )
        except (TypeError, ValueError):
            raise Unplayable(f"step() gives {result!r:.60}") from None


def _duplicate(value: Any, shared: dict[int, Any]) -> Any:
    """A copy that play may change, as deep as can be: windows and open files have none."""
    try:
        return copy.deepcopy(value, shared)
    except Exception:
        return copy.copy(value) if isinstance(value, deque | list | dict | set) else value


def owns(layer: Any, name: str) -> bool:
    """Whether `layer` has the attribute itself, and not by asking what it wraps."""
    return inspect.getattr_static(layer, name, None) is not None
