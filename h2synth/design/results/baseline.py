"""How a design compares with the controller that a plant runs today."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from h2synth.core.errors import sentences
from h2synth.core.text import round_up

# A change is worth making if it takes this share off the H2 norm.
WORTH = 0.03


class Baseline(NamedTuple):
    """The expected H2 norms of today's controller and the new one on the same plants, and the former's bound.

    For outputs, the new norm over the old is at most ``ratio`` over the horizon, with this ``probability``.
    """

    norm: float
    new_norm: float | None = None
    bound: float | None = None
    remark: str = ""
    ratio: float | None = None
    probability: float = 0.0
    # For outputs, each signal's expected root mean square under today's controller.
    signals: Mapping[str, float] | None = None

    def __str__(self) -> str:
        expected = "" if self.norm == math.inf else f"H2 norm expected {self.norm:.4g}, "
        proof = "not certified" if self.bound is None else f"bound {round_up(self.bound, 4)}"
        return sentences(f"Baseline: {expected}{proof}.", self.remark, self._verdict)

    @property
    def _verdict(self) -> str:
        if self.new_norm is None:
            return ""
        if self.norm == math.inf:
            return "The new controller is certified, so a change gains that."
        saved = 1 - self.new_norm / (self.norm or math.inf)
        change = (
            f"The new controller's expected norm is {abs(saved):.1%} {'lower' if saved > 0 else 'higher'}"
        )
        if least := saving(self.ratio):
            change += f" (with {self.probability:.0%} probability at least {least} over the horizon)"
        if saved >= WORTH:
            return f"{change}, so the change is worth making."
        advice = "keep the baseline" if self.bound else "all that a change gains is a certificate"
        return f"{change}, so {advice}."


def saving(ratio: float | None) -> str:
    """Return what a bound on a ratio of norms saves, rounded down; empty if that is nothing."""
    return f"{math.floor(100 * (1 - ratio))}%" if ratio is not None and ratio <= 0.99 else ""
