"""Importing Gymnasium environments that publish their transitions as a `P` table."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from dilated_jax.errors import InputError, error_context
from dilated_jax.mdps import checks
from dilated_jax.mdps.finite import MDP
from dilated_jax.mdps.loaders.gym_compare import EVIDENCE, Difference, compare, evidence_against
from dilated_jax.mdps.loaders.gym_play import Prober, Transition, Unplayable, owns
from dilated_jax.mdps.loaders.gym_source import OURS, PLAY, make, outermost_table, unwrapped
from dilated_jax.mdps.loaders.gym_table import is_array, plain, read_table
from dilated_jax.mdps.loaders.outcomes import Outcomes, from_outcomes, start_of
from dilated_jax.mdps.loaders.workspace import STARTS
from dilated_jax.mdps.sizes import checked_horizon

RESETS = 3000
# `make` adds these, and none changes a step.
PASSIVE = ("TimeLimit", "OrderEnforcing", "PassiveEnvChecker")


def from_gymnasium(environment: Any, horizon: int, **options: Any) -> MDP:
    """The MDP of an environment, of an id with options for `make`, or of a bare `P` table.

    The outermost `P` is read, and held against seeded calls of `reset()` and `step()`. Rewards
    are averaged over next states. States that are 0, 1, ... keep their numbers, and others their
    names. One more state is added last: a sink with reward 0, which every terminating transition
    enters. The options `start`, `terminal_rewards` and `discount` are as in `load`.
    """
    if horizon is None:
        raise InputError("an environment needs a horizon; give one")
    horizon = checked_horizon(horizon)
    if isinstance(environment, str):
        environment, options = make(environment, options)
    elif options.keys() - OURS:
        raise InputError(f"options other than {', '.join(OURS)} apply only to an id")
    start = options.pop("start", None)
    if isinstance(environment, Mapping | list | tuple | np.ndarray):
        if is_array(environment):
            raise InputError("this is an array of probabilities; give it to dilated_jax.MDP")
        table = read_table(environment)
        first = {table.states[0]: 1} if start is None else _plain_start(start)
        return from_outcomes(table, horizon, start_of(first, table.states), **options)

    layers = unwrapped(environment)
    depth, table = outermost_table(layers)
    holder = layers[depth]
    declared = _declared_start(layers, table) if start is None else None
    prober, notes = Prober(layers, holder, table), []
    starts: list[int] = []
    steps: list[Transition] = []
    with prober.borrowed():
        for wrapper in reversed(layers[:depth]):
            if (paid := _transformed(wrapper, table.paid)) is not None:
                table = table._replace(paid=paid, scale=paid)
                notes.append(f"the rewards are those of the wrapper {type(wrapper).__name__}")
        try:
            starts = prober.starts(RESETS if start is None else 1)
            steps = prober.steps(horizon)
        except Unplayable as error:
            notes.append(f"P could not be held against the environment: {error}")
            if not isinstance(error.__cause__, NotImplementedError) and hasattr(holder, "step"):
                checks.warn(notes[-1])
    if start is None:
        first = _start(declared, starts, table, layers)
    else:
        first = start_of(_plain_start(start), table.states)
    mdp = from_outcomes(table, horizon, first, **options)
    _warn_of_limit(layers, steps, horizon)
    if steps and (difference := compare(table, steps, horizon)):
        _object(difference, layers, depth, any(step.altered for step in steps))
        notes.append(difference.text)
    elif steps:
        notes.append(f"P agrees with {len(steps)} seeded steps of the environment")
    for name in () if options.get("discount") is not None else ("gamma", "discount"):
        if isinstance(own := vars(layers[-1]).get(name), float) and own < 1:
            notes.append(f"the environment's {name} of {own:g} is not applied; give discount")
    mdp.notes += tuple(notes)
    return mdp


def _acting(layers: list[Any]) -> list[str]:
    return [name for layer in layers[:-1] if (name := type(layer).__name__) not in PASSIVE]


def _transformed(wrapper: Any, paid: np.ndarray) -> np.ndarray | None:
    """The rewards under a wrapper that maps each one to another, and always to the same."""
    if not any(base.__name__ == "RewardWrapper" for base in type(wrapper).__mro__):
        return None
    values, index = np.unique(paid, return_inverse=True)
    try:
        once, *again = (
            [float(wrapper.reward(r)) if np.isfinite(r) else r for r in values.tolist()]
            for _ in range(20)
        )
    except Exception:  # it needs a running episode; the steps will show what it does
        return None
    return np.array(once)[index] if all(other == once for other in again) else None


def _plain_start(start: Any) -> Any:
    if isinstance(start, Mapping):
        return {plain(state): chance for state, chance in start.items()}
    return plain(start) if isinstance(start, tuple) or np.ndim(start) == 0 else start


def _declared_start(layers: list[Any], table: Outcomes) -> np.ndarray | None:
    for layer in layers:
        for name in STARTS:
            if owns(layer, name):
                start, states = _plain_start(getattr(layer, name)), table.states
                if (
                    np.ndim(start) == 1
                    and not isinstance(start, tuple)
                    and len(start) != len(states)
                ):
                    # It is indexed by the states themselves, or leaves out the terminal ones.
                    labels = states if len(start) < len(states) else range(len(start))
                    start = {x: p for x, p in zip(labels, start, strict=False) if p}
                with error_context(name):
                    return start_of(start, states)
    return None


def _start(
    declared: np.ndarray | None, starts: list[int], table: Outcomes, layers: list[Any]
) -> np.ndarray:
    counts = Counter(starts)
    if declared is not None and evidence_against(dict(enumerate(declared)), counts) < EVIDENCE:
        return declared
    if len(counts) == 1:
        if declared is not None:
            checks.warn(
                f"reset() always starts in state {table.states[starts[0]]!r}, which is used, "
                "though the environment declares another distribution"
            )
        return np.arange(len(table.states)) == starts[0]
    cause = "the start state is random" if counts else "the start state cannot be told"
    if declared is not None:
        wrappers = f" under {', '.join(_acting(layers))}" if _acting(layers) else ""
        cause = f"reset(){wrappers} and the declared distribution of the start disagree"
    raise InputError(f"{cause}; give start, or give the environment `initial_state_distrib`")


def _warn_of_limit(layers: list[Any], steps: list[Transition], horizon: int) -> None:
    limits = [vars(layer).get("_max_episode_steps") for layer in layers]
    limit = min([horizon, *filter(None, limits), *(step.t + 1 for step in steps if step.cut)])
    if limit < horizon:
        checks.warn(
            f"the environment's time limit (max_episode_steps) cuts episodes after {limit} steps, "
            f"but the MDP goes on for {horizon}; give horizon = {limit}, or raise the limit"
        )


def _object(difference: Difference, layers: list[Any], depth: int, altered: bool) -> None:
    """Refuse or warn. `altered` says that wrappers changed the rewards of the table's holder."""
    wrappers = _acting(layers)
    cause = f"The wrapper {' or '.join(wrappers)}" if wrappers else "An option of the environment"
    text = (
        f"the table P and the environment disagree: {difference.text}. "
        f"{cause} may act in step() alone"
    )
    # A wrapper that only replaces P is a way to hand over that table.
    only_table = getattr(layers[depth].step, "__qualname__", "") == "Wrapper.step"
    only_table &= not _acting(layers[: depth + 1])
    if difference.strength == "noise":
        if altered:
            checks.warn(f"{difference.text}, under {', '.join(wrappers)}; P is taken as their mean")
    elif only_table or (difference.strength == "likely" and not altered):
        checks.warn(f"{text}; P is used as it is")
    else:
        raise InputError(
            f"{text}. Give the outermost wrapper a P that says what it does, "
            "or pass the table itself to import it as it is. " + PLAY
        )
