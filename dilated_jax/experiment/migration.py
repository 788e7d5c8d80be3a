"""Bringing what earlier releases stored to the present format."""

import hashlib
import re
from typing import Any

import jax
import numpy as np

from dilated_jax.adversaries import Fixed
from dilated_jax.execution.plan import Plan
from dilated_jax.execution.runner import Progress
from dilated_jax.experiment.description import digest_arrays
from dilated_jax.experiment.identity import FORMAT, digest_mdp
from dilated_jax.kernels.listed import MoveList
from dilated_jax.kernels.transitions import LongTailed
from dilated_jax.learners import UCBVI, Predictive, Problem
from dilated_jax.learners.stored import named_leaves
from dilated_jax.learners.tabular.counts import no_moves
from dilated_jax.mdps import MDP
from dilated_jax.mdps.dynamics import dense_layer

SUMMED_LOSSES = "sums/losses", "excess/losses"
# What was stored without these options had them off.
ADDED_OPTIONS = {"watchful": ("hold", "outcomes"), "ucbvi": ("hold",), "psrl": ("hold",)}


def upgraded_identity(stored: dict[str, Any], plan: Plan) -> dict[str, Any]:
    stored = {"dynamic": False} | stored
    stored["learner"] = {
        name: dict.fromkeys(ADDED_OPTIONS.get(options.get("kind"), ()), False) | options
        for name, options in stored["learner"].items()
    }
    if stored.get("format") == FORMAT:
        return stored
    upgraded = stored | {"format": FORMAT, "feedback": "mean"}
    if isinstance(stored["mdp"], list):
        upgraded["mdp"] = {"functions": stored["mdp"]}
    if "format" in stored:
        return upgraded
    # Format 1 took its digest of the dense transitions, and UCBVI had no `share_layers`.
    if isinstance(plan.mdp, MDP) and stored["mdp"] == _dense_digest(plan.mdp):
        upgraded["mdp"] = digest_mdp(plan.mdp)
    upgraded["learner"] = {
        name: options | ({"share_layers": 0} if options.get("kind") == "ucbvi" else {})
        for name, options in stored["learner"].items()
    }
    return upgraded


def upgrade_progress(progress: Progress, stored: dict[str, Any], plan: Plan) -> None:
    if not progress.carry:
        return
    # Before format 3, the world's notes were called its memory.
    progress.carry = {re.sub("^memory/", "notes/", k): x for k, x in progress.carry.items()}
    # Before format 4, the seeds were stored, and fixed losses were summed too.
    progress.carry.pop("seed", None)
    if isinstance(plan.mdp, MDP) and [type(x) for x in plan.adversaries] == [Fixed]:
        progress.carry = {k: x for k, x in progress.carry.items() if k not in SUMMED_LOSSES}
    (group,) = (group for group in plan.groups if progress.runs[0, 0] in group.members)
    if isinstance(group.learner, UCBVI) and "learner/mean_losses" in progress.carry:
        # UCBVI's means were not compensated.
        means = progress.carry["learner/mean_losses"]
        progress.carry.setdefault("learner/excess", np.zeros_like(means))
    slots = group.problem.slots
    if isinstance(slots, LongTailed) and isinstance(group.learner, UCBVI | Predictive):
        if "learner/moves" in progress.carry:
            listed = _listed(progress.carry.pop("learner/moves"), group.problem)
            progress.carry |= {f"learner/moves/{k}": x for k, x in named_leaves(listed).items()}
    elif "format" not in stored and isinstance(group.learner, UCBVI) and slots is not None:
        # Format 1 kept UCBVI's moves in a dense table on every MDP.
        dense = progress.carry["learner/moves"]
        run, adversary, *move = where = np.nonzero(dense)
        moves = np.zeros((*dense.shape[:3], slots.entries), dense.dtype)
        moves[run, adversary, move[0], slots.find(*move)] = dense[where]
        progress.carry["learner/moves"] = moves


def _listed(counts: np.ndarray, problem: Problem) -> MoveList:
    """Before format 3, moves were counted in their slots, or by format 1 in a dense table."""
    lists, slots, (_, states, actions) = counts.shape[:3], problem.slots, problem.shape
    inside, spilt_pairs, overflow = (np.asarray(table) for table in slots)
    in_slots = np.arange(states * actions).reshape(states, actions) * states + inside
    entries = np.concatenate(
        [in_slots.reshape(len(inside), -1), spilt_pairs * states + overflow], 1
    )
    empty = no_moves(problem, pooled=lists[2] == 1)
    moves: Any = jax.tree.map(lambda x: np.zeros((*lists[:2], *x.shape), np.int32), empty)
    for where in np.ndindex(*lists):
        seen = np.flatnonzero(counts[where])
        codes = entries[where[-1] % len(entries), seen] if counts.ndim == 4 else seen
        moves.codes[where][: len(seen)], moves.length[where] = codes, len(seen)
        moves.counts[where][: len(seen)] = times = counts[where].ravel()[seen]
        np.add.at(moves.departures[where], np.divmod(codes // states, actions), times)
    return moves


def _dense_digest(mdp: MDP) -> str | None:
    if mdp.available is not None:
        return None
    digest = hashlib.sha256(repr((*mdp.shape, mdp.states)).encode())
    for layer in mdp.dynamics.layers:
        digest.update(np.ascontiguousarray(dense_layer(layer), "<f4").tobytes())
    features = [] if mdp.features is None else [mdp.features]
    return digest_arrays(mdp.start, mdp.layer_sizes, *features, begun=digest)
