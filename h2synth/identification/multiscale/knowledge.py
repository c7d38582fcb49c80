"""What a user knows of a plant beforehand: that it is stable, and the signs of its gains."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array

if TYPE_CHECKING:
    from h2synth.identification.multiscale.models import ModelPart

# The log refutes what fewer than this share of its plants agree with.
REFUTED = 0.002
# A step response is averaged over this share of the log, since an integrator's has no end.
SETTLING_SHARE = 0.5
# The log shows the sign of a step response, averaged over one of these numbers of steps, if at most this
# share of the plants have the other.
STEPS, DISSENT = np.geomspace(1, 3000, 15), 0.005
# Some unseen slow mode could always reverse a gain, but a slip in the stated sign is far likelier. So a
# response that is shown over this share of the log refutes the other sign, unless a slower one has that.
LASTING = 0.05


def stated_signs(part: "ModelPart") -> dict[tuple[str, str], int]:
    """Return them by (input, output), as far as this part predicts that output."""
    signs = {(u, y): sign for s in part.members for u, own in s.signs.items() for y, sign in own.items()}
    return {(u, y): sign for (u, y), sign in signs.items() if y in part.outputs}


def step_responses(part: "ModelPart", bank: Bank, plants: Array, steps: Array) -> Array:
    """Return their means over about so many steps, as (plant, steps, output, signal). Neighbours rest."""
    rows, p = bank.predictor(1 + 1 / steps, plants), len(part.outputs)
    return np.linalg.solve(np.eye(p) - rows[..., :p], rows)


def slowest_shown(responses: Array) -> tuple[Array, Array]:
    """Return the slowest response that is shown, and its steps; 0 if none is. Takes (plant, pair, STEPS)."""
    low, middle, high = np.quantile(responses, [DISSENT, 0.5, 1 - DISSENT], axis=0)
    steps = np.max((low * high > 0) * STEPS, axis=1)
    return np.sum(middle * (steps[:, None] == STEPS), axis=1), steps


def _pairs(part: "ModelPart", responses: Array) -> Array:
    """Return those with a stated sign, times that sign: (plant, pair, steps)."""
    signs = stated_signs(part)
    places = [(part.outputs.index(y), part.signals.index(u)) for u, y in signs]
    rows, columns = np.reshape(places, (-1, 2)).astype(int).T
    return (responses[..., rows, columns] * list(signs.values())).mT


def refuted_signs(part: "ModelPart", bank: Bank, plants: Array) -> list[tuple[str, str, float]]:
    shown, steps = slowest_shown(_pairs(part, step_responses(part, bank, plants, STEPS)))
    opposed = (shown < 0) & (steps >= LASTING * len(part.log.place))
    refuted = opposed | (agreeing_signs(part, bank, plants).mean(axis=0) < REFUTED)
    return [(*pair, sign) for (pair, sign), flag in zip(stated_signs(part).items(), refuted) if flag]


def agreeing_signs(part: "ModelPart", bank: Bank, plants: Array) -> Array:
    """Tell of each plant whether it has each stated sign."""
    if not stated_signs(part):
        return np.ones((len(plants), 0), bool)
    steps = np.array([SETTLING_SHARE * len(part.log.place)])
    return _pairs(part, step_responses(part, bank, plants, steps))[..., 0] > 0


def refutation(signs: Iterable[tuple[str, str, float]], stable: bool) -> str:
    """Name the knowledge that the log refutes; empty if there is none."""
    causes = ["stable = true, since it shows a plant that runs away with no control"] * bool(stable)
    causes += [
        f"signs.{u}.{y} = {sign:g}, since it shows that more {u!r} ends in a "
        f"{'lower' if sign > 0 else 'higher'} {y!r}"
        for u, y, sign in signs
    ]
    return f"The log refutes {'; and '.join(causes[:3])}. Correct that, or check the log's columns." * bool(
        causes
    )
