"""What was understood of an MDP or an experiment, in words."""

from pathlib import Path
from typing import Any

import numpy as np

from dilated_jax.errors import InputError, error_context
from dilated_jax.execution.plan import Plan
from dilated_jax.experiment.file import read_experiment
from dilated_jax.experiment.scaling import checked_work
from dilated_jax.mdps import MDP, load
from dilated_jax.mdps.checks import some
from dilated_jax.mdps.dynamics import entries
from dilated_jax.mdps.planning import best_loss, occupancies, uniform_policy

Lines = list[tuple[str, str]]

STAND_IN_HORIZON = 10


def inspect_file(path: Path, **options: Any) -> str:
    """`options` are those of `mdps.load`."""
    lines = _experiment(path, options) if path.suffix.lower() == ".toml" else _file(path, options)
    return "\n".join(f"{label + ':':<17}{text}" for label, text in lines)


def _file(path: Path, options: dict[str, Any]) -> Lines:
    if isinstance(options.get("terminal_rewards"), str):
        options["terminal_rewards"] = _by_state(options["terminal_rewards"])
    try:
        return describe(load(path, **options))
    except InputError as error:
        if options.get("horizon") is not None or " a horizon" not in str(error):
            raise
    options["horizon"] = STAND_IN_HORIZON
    note = f"the file has no horizon, so {STAND_IN_HORIZON} stands in; give --horizon"
    try:
        return [*describe(load(path, **options)), ("note", note)]
    except InputError as error:
        raise InputError(f"{error} ({note})") from None


def _by_state(text: str) -> Any:
    names, _, values = zip(
        *(part.rpartition("=") for part in text.strip("[]").split(",")), strict=True
    )
    try:
        numbers = list(map(float, values))
    except ValueError:
        raise InputError(f'terminal rewards are {text!r}; write "0,10" or "worn=-5"') from None
    return dict(zip(map(str.strip, names), numbers, strict=True)) if any(names) else numbers


def _experiment(path: Path, options: dict[str, Any]) -> Lines:
    with error_context(path):
        for key, value in options.items():
            if value is not None:
                raise InputError(f"an experiment has its own {key}; set it in [mdp]")
        experiment = read_experiment(path)
        plan, grid = Plan(*experiment[:4]), experiment.grid
        if grid:
            checked_work(experiment, grid)
    return [
        *(describe(plan.mdp) if isinstance(plan.mdp, MDP) else [("mdp", repr(plan.mdp))]),
        ("episodes", str(plan.episodes)),
        *([("instances", f"{len(plan.instances)}; above is the first")] * plan.has_instances),
        ("seeds", str(len(plan.seeds))),
        ("learners", some([entry.name for entry in plan.entries])),
        ("adversaries", some(plan.adversary_names)),
        *(grid.describe() if grid else ()),
    ]


def describe(mdp: MDP) -> Lines:
    names = mdp.state_names or range(mdp.states)
    layers = "the same in every layer" if mdp.stationary else "different by layer"
    form = "sparse" if mdp.dynamics.sparse else "dense"
    starts = [f"{names[x]} ({mdp.start[x]:.6g})" for x in np.flatnonzero(mdp.start)]
    lines = [
        ("sizes", f"horizon {mdp.horizon}, {mdp.states} states, {mdp.actions} actions"),
        ("transitions", f"{layers}, stored {form}"),
        ("states", some(mdp.state_names or ())),
        ("actions", some(mdp.action_names or ())),
        ("features", "" if mdp.features is None else f"dimension {mdp.features.shape[-1]}"),
        ("start", some(starts)),
        ("terminal states", some([names[x] for x in _terminal(mdp)]) or "none"),
        ("unavailable", _unavailable(mdp)),
    ]
    best = best_loss(mdp, mdp.losses)
    uniform = (occupancies(mdp, uniform_policy(mdp)[None]) * mdp.losses).sum((1, 2, 3))
    if mdp.reward_range is None:
        unit, low, high = "loss", mdp.losses.min(), mdp.losses.max()
        lines.append(("loss range", f"{low:.6g} to {high:.6g}"))
    else:
        unit, (low, high) = "return", mdp.reward_range
        shares = (mdp.horizon * high / (high - low) - loss for loss in (best, uniform))
        best, uniform = (share.round(12) * (high - low) + 0.0 for share in shares)
        lines.append(("reward range", f"{low:.6g} to {high:.6g}"))
    for policy, values in (("best", best), ("uniform", uniform)):
        lines.append((f"{policy} {unit}", some([f"{value:.6g}" for value in values])))
    if mdp.noise is not None:
        lines.append(
            ("outcomes", 'of one action pay differently, which feedback = "sampled" shows')
        )
    lines += [("note", note) for note in mdp.notes]
    return [line for line in lines if line[1]]


def _unavailable(mdp: MDP) -> str:
    if mdp.available is None:
        return "none"
    states, actions = mdp.state_names or range(mdp.states), mdp.action_names or range(mdp.actions)
    pairs = np.argwhere(~mdp.available.all(0))
    return some([f"action {actions[a]} in state {states[x]}" for x, a in pairs], 4)


def _terminal(mdp: MDP) -> np.ndarray:
    """States that pay nothing, and only stay put or enter the sink."""
    low, high = mdp.reward_range or (-1.0, 0.0)
    playable = np.ones(mdp.shape, bool) if mdp.available is None else mdp.available
    terminal = ~((np.abs(mdp.losses - high / (high - low)) > 1e-12) & playable).any((0, 1, 3))
    stays, sinks = terminal.copy(), terminal.copy()
    for layer in mdp.dynamics.used:
        pair, y, _ = entries(layer)
        x, played = pair // mdp.actions, playable.any(0).ravel()[pair]
        stays[x[played & (y != x)]] = False
        sinks[x[played & (y != mdp.states - 1)]] = False
    return np.flatnonzero(stays | (sinks & mdp.has_sink))
