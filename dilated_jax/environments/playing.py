"""`play`: from a Gymnasium environment to a learnt policy."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dilated_jax.environments.clocks import ClockTest
from dilated_jax.environments.gym import opened, reset, time_limit
from dilated_jax.environments.played import Played
from dilated_jax.environments.view import Function, Reading, View
from dilated_jax.errors import InputError
from dilated_jax.experiment.meter import meter
from dilated_jax.learners.builtin import BuiltinLearner, needs_of
from dilated_jax.learners.interface import Learner
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.streams import Stream, checked_seed
from dilated_jax.limits import check_memory
from dilated_jax.options import Count, Options
from dilated_jax.stepping.agent import Agent
from dilated_jax.stepping.discoveries import Discoveries
from dilated_jax.stepping.host import on_the_cpu

COPIES = 3  # of a learner's state, during an update
EARLY = 0.1  # the share of the episodes within which a learner may be started again


class _Sizes(Options):
    episodes: Count
    horizon: Count
    states: Count | None


def play(
    env: Any,
    learner: Learner | Agent,
    *,
    episodes: int,
    horizon: int,
    reward_range: tuple[float, float],
    seed: int = 0,
    state: Function | None = None,
    states: int | None = None,
    features: Function | None = None,
    mask: Callable[[Any, Any], Any] | None = None,
    options: dict[str, Any] | None = None,
    stationary: bool | None = None,
    progress: bool = True,
) -> Played:
    """Learn by stepping a Gymnasium environment. Ctrl-C returns what has been learnt so far.

    Args:
        env: an environment, or its id.
        learner: a learner, or an `Agent` from an earlier `play`, which then goes on in place.
        episodes: how many to play. With an agent, 0 gives it back ready to `act` and `evaluate`.
        horizon: the most steps of an episode. The environment's `TimeLimit` may shorten it.
        reward_range: the least and the greatest reward of one step.
        seed: for the environment, and for a new learner.
        state: a function from an observation to a number below `states`.
        states: see `state`.
        features: for the linear learners, a function from an observation to `[d]` or `[A, d]`,
            of norm at most 1. With `[d]`, each action gets weights of its own.
        mask: a function from an observation and its info to `[A]` booleans, the allowed actions.
            It takes the place of the environment's own masks.
        options: for every call of `env.reset`.
        stationary: what a state and an action lead to and pay does not depend on the step.
            True by default, and for an agent what it was.
        progress: show progress and the time left.
    """
    if isinstance(learner, Played):
        raise InputError("learner is what play returned; to go on, give its .agent")
    env, earlier = opened(env), learner if isinstance(learner, Agent) else None
    learner = learner.learner if isinstance(learner, Agent) else learner
    idle = earlier is not None and episodes == 0
    sizes = _Sizes(episodes=1 if idle else episodes, horizon=horizon, states=states)
    seed, reading = checked_seed(seed), Reading(state, sizes.states, features, mask, options)
    view = View(env, _is_linear(learner), reading, earlier.problem.states - 1 if earlier else 0)
    before = earlier.episode if earlier else 0
    # `seed` itself would give Gymnasium the very numbers from which the agent draws its actions.
    with on_the_cpu():
        bits = int(jax.random.bits(Stream.ENVIRONMENT.key(seed, before), (), "uint32"))
    start: Any = reset(env, options, bits)
    horizon, last = min(sizes.horizon, time_limit(env)), before + sizes.episodes - idle
    with on_the_cpu():
        pooled = True if stationary is None else stationary
        problem = view.problem(start[0], horizon, max(last, 1), reward_range, pooled)
    view.masks.warn_of_unread(env, *start)
    if earlier:
        agent = _continued(earlier, view, problem, stationary is not None)
    else:
        agent = _new_agent(learner, problem, seed, view.spaces())
    returns: list[float] = []
    clock = ClockTest() if agent.problem.stationary else None

    def result() -> Played:
        return Played(np.array(returns[: agent.episode - before]), agent, view)

    try:
        with meter(progress) as show:
            for t in range(before, last):
                try:
                    x, a, rewards, cut = view.episode(env, agent.act, agent.problem, start)
                    returns.append(sum(rewards))
                    agent.learn(x, a, rewards=rewards)
                except InputError as error:
                    raise InputError(f"episode {t}: {error}") from None
                start = None
                if len(x) == horizon:  # no clock can be shorter
                    clock = None
                if clock and clock.finds_one(x, a, cut):
                    again = not earlier and t < EARLY * last
                    agent, clock = _under_a_clock(agent, len(x), again), None
                show(len(returns) / sizes.episodes)
    except KeyboardInterrupt:
        warnings.warn(f"interrupted after {agent.episode - before} episodes", stacklevel=2)
    except Exception as error:
        vars(error)["played"] = result()
        raise
    return result()


def _is_linear(learner: Any) -> bool:
    if not isinstance(learner, Learner) or isinstance(learner, type):
        raise InputError(f"{learner!r:.60} is no learner; give one such as learners.Watchful()")
    needs, name = needs_of(learner), type(learner).__name__
    if "simulator" in needs:
        raise InputError(
            f"{name} needs a simulator that starts from any state, and an environment only steps; "
            "use LinearPredictive or LSVIUCB, or `run` on an MDP"
        )
    if needs & {"transitions", "stored_transitions"}:
        raise InputError(
            f"{name} is set to need the true transitions, which stepping does not show; "
            "leave them unknown, or use `run` on from_gymnasium's MDP"
        )
    return "features" in needs


@on_the_cpu()
def _new_agent(learner: Learner, problem: Problem, seed: int, spaces: Any) -> Agent:
    if isinstance(learner, BuiltinLearner):
        seen = Discoveries.none(learner, problem).with_slots(problem)
        state = jax.eval_shape(functools.partial(learner.init, seen), jax.random.key(0))
        numbers = COPIES * sum(leaf.size for leaf in jax.tree.leaves(state))
        mend = "use fewer states or features, a shorter horizon, or Watchful"
        check_memory(f"{type(learner).__name__} on this environment", 4 * numbers, mend)
    agent = Agent(learner, problem, seed)
    agent.spaces = spaces
    return agent


def _continued(agent: Agent, view: View, problem: Problem, stationary_given: bool) -> Agent:
    if agent.spaces:
        view.match(agent.spaces)
    names = "horizon", "states", "actions", "state_shape", "reward_range", "stationary"
    for name in names if stationary_given else names[:-1]:
        if (had := getattr(agent.problem, name)) != (has := getattr(problem, name)):
            raise InputError(
                f"the agent's Problem has {name} = {had}, and this one {has}; "
                "give the environment and the options with which it began"
            )
    if problem.episodes > agent.problem.episodes:
        if getattr(agent.learner, "reads_episodes", False):
            left = agent.problem.episodes - agent.episode
            raise InputError(f"this learner's schedule has {left} episodes left; play no more")
        agent.problem = dataclasses.replace(agent.problem, episodes=problem.episodes)
    spaces = view.spaces()
    for name in (agent.spaces or spaces)["given"]:
        if name not in spaces["given"]:
            warnings.warn(f"the agent has learnt with {name}=, and goes on without", stacklevel=3)
    has_dict = "Dict(" in f"{view.observations and view.observations.space} {view.actions.space}"
    if not agent.spaces and agent.episode and has_dict:
        warnings.warn(
            "the agent does not remember its spaces; it will be misled unless each Dict has its "
            "keys in the order with which the agent began",
            stacklevel=3,
        )
    agent.spaces = spaces
    return agent


def _under_a_clock(agent: Agent, limit: int, again: bool) -> Agent:
    """Pooled over the layers, an end that the clock brings would be blamed on the last action."""
    effect = "the learner starts again with stationary=False" if again else "it biases the learner"
    warnings.warn(
        f"the environment ends episodes after {limit} steps; that looks like a time limit, so "
        f"{effect}. Give horizon={limit} to a new learner, which will learn faster",
        stacklevel=3,
    )
    if not again:
        return agent
    apart = dataclasses.replace(agent.problem, stationary=False, stationary_losses=False)
    fresh = _new_agent(agent.learner, apart, agent.seed, agent.spaces)
    fresh.episode = agent.episode
    return fresh
