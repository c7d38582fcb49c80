"""What a test on new, independent draws shows, and with what probability."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
from scipy import special

from h2synth.core.arrays import as_count, as_number, checked
from h2synth.core.immutable import FrozenMapping

CONFIDENCE = 0.99
# The probabilities that a guarantee may state, each with its share of the risk. The lower one is for a loop
# that is unstable on a few draws, which more caution seldom mends.
LEVELS = ((0.99, 0.8), (0.97, 0.2))
# A result keeps its draws in single precision, which moves a barely stable loop's cost by up to this share.
ROUNDING = 2e-3


class Level(NamedTuple):
    """A claim that fails on at most so many draws holds with this probability."""

    probability: float
    exceptions: int


def level_of(draws: int, attempt: int, failures: int = 0) -> Level:
    """Return the highest level that allows so many failures, or else the lowest.

    The controllers that meet the same draws share the risk: a half, a quarter, and so on.
    """
    for probability, share in LEVELS:
        risk = share * (1 - CONFIDENCE) * 0.5**attempt
        allowed = int((special.bdtr(range(draws), draws, 1 - probability) <= risk).sum()) - 1
        # Too few draws show only a lower probability, which is rounded down.
        level = Level(min(math.floor(100 * risk ** (1 / draws)) / 100, probability), max(allowed, 0))
        if failures <= level.exceptions:
            break
    return level


def _signals(table: Any) -> Any:
    return FrozenMapping(
        {str(x): (as_number(a, "rms"), as_number(b, "rms_bound")) for x, (a, b) in dict(table).items()}
    )


def _share(value: Any) -> float | None:
    return None if value is None else as_number(value, "over_no_control")


def _band(ends: Any) -> tuple[float, ...]:
    return tuple(as_number(end, "unexcited") for end in (ends and (ends[0], ends[1])))


@attrs.frozen(kw_only=True)
class Sampling:
    """Bounds that each hold with a probability, for the ``attempt``-th controller to meet so many draws."""

    attempt: int = checked(as_count, "attempt")
    draws: int = checked(as_count, "draws")
    probability: float = checked(as_number, "probability")
    # The horizon, and over it the H2 norm's bound and that of its ratio to the norm with no control.
    steps: int = checked(as_count, "steps")
    h2_bound: float = checked(as_number, "the horizon's h2_bound")
    over_no_control: float | None = attrs.field(default=None, converter=_share)
    # Each signal's expected root mean square in the steady state, and its bound.
    signals: Any = attrs.field(factory=dict, converter=_signals)
    # The frequencies between which an input had little power, in radians a step, and whether the controller
    # lacks the roll-off for a resonance there.
    unexcited: tuple[float, ...] = attrs.field(default=(), converter=_band)
    exposed: bool = attrs.field(default=False, converter=bool)

    def covers(self, found: "Sampling") -> bool:
        """Tell whether these claims are no stronger than those of another test."""
        pairs = [(self.h2_bound, found.h2_bound)]
        pairs += [(bound, found.signals.get(x, (0, math.inf))[1]) for x, (_, bound) in self.signals.items()]
        if self.over_no_control is not None:
            pairs.append((self.over_no_control, found.over_no_control or math.inf))
        as_sure = self.probability <= found.probability and self.draws <= found.draws * (1 + ROUNDING)
        return as_sure and all(b <= a * (1 + ROUNDING) for a, b in pairs)


def weakest_sampling(tests: Sequence[Sampling]) -> Sampling:
    """Return the claims that all of these tests support."""
    signals, shares = dict[str, tuple[float, float]](), [one.over_no_control for one in tests]
    for x, own in (item for one in tests for item in one.signals.items()):
        signals[x] = max(own, signals.get(x, own), key=lambda pair: pair[1])
    ends = [end for one in tests for end in one.unexcited]
    return attrs.evolve(
        min(tests, key=lambda one: (one.probability, one.draws)),
        h2_bound=max(one.h2_bound for one in tests),
        over_no_control=max(filter(None, shares)) if all(shares) else None,
        signals=signals,
        unexcited=ends and (min(ends), max(ends)),
        exposed=any(one.exposed for one in tests),
    )
