"""Costs of independent runs, and their paired differences."""

import math
from collections.abc import Iterable

import attrs
import numpy as np
from scipy import special

from h2synth.core.errors import InputError

CONFIDENCE = 0.95


def _floats(costs: Iterable[float]) -> tuple[float, ...]:
    return tuple(map(float, costs))


@attrs.frozen(repr=False)
class Score:
    """The costs of independent runs. ``a - b`` gives the differences of two scores, run by run.

    Attributes
    ----------
    costs : tuple of float
        Infinite for a run that diverged.

    Examples
    --------
    >>> h2.Score([3.0, 5.1, 9.0]) - h2.Score([2.0, 4.0, 8.1])
    Score(1, from 0.7516 to 1.248, in 3 runs)
    """

    costs: tuple[float, ...] = attrs.field(converter=_floats)

    def __attrs_post_init__(self) -> None:
        if not self.costs:
            raise InputError("A score needs at least one cost.")

    @property
    def mean(self) -> float:
        """The mean over the runs; nan if infinite costs have been subtracted from each other."""
        return sum(self.costs) / len(self.costs)

    @property
    def interval(self) -> tuple[float, float]:
        """Student's 95% confidence interval for the mean. It is unbounded with one run, or a diverged one."""
        if (count := len(self.costs)) < 2 or not math.isfinite(self.mean):
            return -math.inf, math.inf
        half = (
            special.stdtrit(count - 1, (1 + CONFIDENCE) / 2) * np.std(self.costs, ddof=1) / math.sqrt(count)
        )
        return self.mean - float(half), self.mean + float(half)

    def __sub__(self, other: "Score") -> "Score":
        if not isinstance(other, Score):
            return NotImplemented
        if len(self.costs) != len(other.costs):
            raise InputError(f"Scores of {len(self.costs)} and {len(other.costs)} runs cannot be paired.")
        return Score([ours - theirs for ours, theirs in zip(self.costs, other.costs)])

    def __repr__(self) -> str:
        return "Score({:.4g}, from {:.4g} to {:.4g}, in {} runs)".format(
            self.mean, *self.interval, len(self.costs)
        )
