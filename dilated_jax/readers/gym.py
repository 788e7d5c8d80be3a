"""Importing Gymnasium environments that publish their transitions as a `P` table."""

import inspect
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from dilated_jax.errors import InputError, error_context
from dilated_jax.mdps import checks
from dilated_jax.mdps.checks import checked_horizon
from dilated_jax.mdps.finite import MDP
from dilated_jax.readers.gym_compare import EVIDENCE, Difference, compare, evidence_against
from dilated_jax.readers.gym_play import Prober, Transition, Unplayable, owns
from dilated_jax.readers.gym_table import is_array, plain, read_array_table, read_table
from dilated_jax.readers.outcomes import Outcomes, from_outcomes, start_of
from dilated_jax.readers.workspace import STARTS

RESETS = 3000
# `make` adds these, and none changes a step.
PASSIVE = ("TimeLimit", "OrderEnforcing", "PassiveEnvChecker")
TABLES = {"P": "R", "transition_matrix": "reward_matrix"}
OURS = ("start", "terminal_rewards", "discount")
PLAY = "dilated_jax.play learns from an environment without a table, by stepping it"


def from_gymnasium(environment: Any, horizon: int, **options: Any) -> MDP:
    """The MDP of an environment, of an id with options for `make`, or of a bare `P` table.

    The outermost `P` is read, and held against seeded calls of `reset()` and `step()`. Rewards
    are averaged over next states. States that are 0, 1, ... keep their numbers, and others their
    names. One more state is added last: a sink with reward 0, which every terminating transition
    enters.

    Args:
        environment: a Gymnasium environment, its id, or a table `P[state][action]`.
        horizon: the number H of steps in an episode.
        **options: `start`, `terminal_rewards` and `discount`, as in `load`; the start is by
            default the environment's own. Beside an id, the others go to `gymnasium.make`.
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


def make(name: str, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The environment, and the options that are not its own."""
    try:
        import gymnasium
    except ImportError:
        raise InputError("Gymnasium is not installed; run: pip install gymnasium") from None
    specs = sorted(gymnasium.registry.values(), key=lambda spec: -(spec.version or 0))
    known = (
        spec
        for spec in specs
        if name.lower() in (spec.id.lower(), spec.id.lower().rpartition("-v")[0])
    )
    name = next((spec.id for spec in known), name)  # an id without a version means the newest
    try:
        ours = {key: options.pop(key) for key in OURS if key in options}
        creator = getattr(gymnasium.registry.get(name), "entry_point", None)
        if isinstance(creator, str):
            creator = gymnasium.envs.registration.load_env_creator(creator)
        for key in ours.keys() & (inspect.signature(creator).parameters if creator else ()):
            options[key] = ours.pop(key)
            checks.warn(f"{key} goes to {name}, which has such an option; or make it yourself")
        return gymnasium.make(name, **options), ours
    except (gymnasium.error.Error, ImportError, TypeError, ValueError, KeyError) as error:
        raise InputError(
            f"Gymnasium cannot make {name!r} with options {options}: {error}"
        ) from None


def unwrapped(environment: Any) -> list[Any]:
    """The wrappers, outermost first, and then the environment itself."""
    layers = [environment]
    while True:
        inner = getattr(layers[-1], "env" if owns(layers[-1], "env") else "unwrapped", None)
        if inner is None or any(inner is layer for layer in layers):
            break
        layers.append(inner)
    if not all(hasattr(layer, "__dict__") for layer in layers):
        raise InputError(f"{environment!r:.60} has no P table; {PLAY}")
    return layers


def outermost_table(layers: list[Any]) -> tuple[int, Outcomes]:
    """The outermost table, and the depth of the layer that holds it."""
    owners = [(i, name) for i, layer in enumerate(layers) for name in TABLES if owns(layer, name)]
    depth, name = min(owners, key=lambda owner: owner[1] != "P", default=(len(layers) - 1, "P"))
    moves, rewards = (getattr(layers[depth], key, None) for key in (name, TABLES[name]))
    if moves is None:
        raise InputError(f"{layers[-1]} has no P table; {PLAY}")
    found = f"found {name}" + f" beside a separate {TABLES[name]}" * (rewards is not None)
    try:
        if is_array(moves):
            return depth, read_array_table(layers[depth], moves, rewards)
        table = read_table(moves)
    except InputError as error:
        raise InputError(f"{found}, but {error}. {PLAY}") from None
    if rewards is not None and not table.done.any():
        checks.warn(f"{found}, which is not read: the third entry of each outcome is its reward")
    return depth, table
