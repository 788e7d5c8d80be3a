"""The options and preset formulas that Algorithms 2 and 5 have in common."""

import math
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import jax

from dilated_jax.errors import InputError
from dilated_jax.learners.builtin import BuiltinLearner, Constants
from dilated_jax.learners.linear.exploration import Explorer, as_explorer, check_explorer
from dilated_jax.learners.problem import Problem
from dilated_jax.options import Count, NonNegative, OpenShare, Positive, Share, Sweepable
from dilated_jax.pytree_options import is_traced


def resampling_length(rate: float, epsilon: float) -> int:
    """The paper's N, for a matrix whose eigenvalues are at least `rate`."""
    return max(1, math.ceil(2 / rate * math.log(1 / (epsilon * rate))))


def is_zero(value: Any) -> bool:
    """A traced value is not checked."""
    return not is_traced(value) and value == 0


def practical_length(dimension: int, wanted: float) -> int:
    """The N of `practical`. A short series acts like a large γ, which a long run would notice."""
    power_of_two = 2 ** int(math.log2(wanted))
    return max(256, min(64 * dimension, 1024), min(power_of_two, 4096))


class LinearOptions(BuiltinLearner):
    handles_continuous_states: ClassVar[bool] = True
    eta: Sweepable[Positive | None] = None
    """The step size of exponential weights."""
    gamma: Sweepable[Share | None] = None
    """The regulariser of the covariance."""
    beta: Sweepable[NonNegative | None] = None
    """The size of the bonus."""
    epsilon: Sweepable[OpenShare | None] = None
    """The accuracy from which `paper` derives M and N."""
    M: Sweepable[Count | None] = None
    """The number of series that resampling averages."""
    N: Sweepable[Count | None] = None
    """The number of samples in each series."""
    bonus_scale: Sweepable[NonNegative] = 1.0
    """Multiplies the bonus, and moves no other constant; 0 turns it off."""
    dilation: Sweepable[NonNegative | None] = None
    """The factor on later bonuses; 1 + 1/H by default, and 1 turns it off."""
    exploration: Sweepable[Share | None] = None
    """The paper's δe: the probability that an episode begins by exploring."""
    exploratory_policy: Any = None
    """A policy to explore with: "uniform", a table `[H, S, A]`, a NumPy file, or a function `(h, x)
    -> [A]`. It selects a variant that is our reconstruction."""

    @property
    def note(self) -> str:
        given = self.exploratory_policy is not None
        return "the variant with an exploratory policy is a reconstruction" if given else ""

    def size(self, name: str, formula: Callable[[], int], *sources: str) -> int:
        """The size that was given, or else what `paper` derives from the options in `sources`."""
        try:
            return getattr(self, name) or formula()
        except jax.errors.ConcretizationTypeError:
            traced = " and ".join(k for k in sources if is_traced(getattr(self, k)))
            raise InputError(
                f'{traced} cannot be traced here, since preset = "paper" derives the size {name} '
                f"from it; give a plain number, or set {name} too"
            ) from None

    def refuse_unused(self, reason: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"{name} has no effect {reason}; remove it")

    def warn_unused(self, reason: str, name: str) -> None:
        """For an option that other options have made idle, as they may at one point of a sweep."""
        if getattr(self, name) is not None:
            warnings.warn(f"{name} has no effect {reason}", stacklevel=2)

    def resolve(self, problem: Problem) -> Constants:
        if self.preset == "practical":
            self.refuse_unused('unless preset = "paper", where it sets M and N', "epsilon")
        elif self.M and self.N:
            self.warn_unused("when M and N are both given", "epsilon")
        if explorer := self.explorer(problem):
            check_explorer(problem, explorer)
        return super().resolve(problem)

    def explorer(self, problem: Problem) -> Explorer | None:
        given = self.exploratory_policy
        return None if given is None else as_explorer(problem, given)
