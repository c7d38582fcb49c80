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


def stated_signs(part: "ModelPart") -> dict[tuple[str, str], int]:
    """Return them by (input, output), as far as this part predicts that output."""
    signs = {(u, y): sign for s in part.members for u, own in s.signs.items() for y, sign in own.items()}
    return {(u, y): sign for (u, y), sign in signs.items() if y in part.outputs}


def step_responses(part: "ModelPart", bank: Bank, plants: Array, steps: Array) -> Array:
    """Return their means over about so many steps, as (plant, steps, output, signal). Neighbours rest."""
    rows, p = bank.predictor(1 + 1 / steps, plants), len(part.outputs)
    return np.linalg.solve(np.eye(p) - rows[..., :p], rows)


def agreeing_signs(part: "ModelPart", bank: Bank, plants: Array) -> Array:
    """Tell of each plant whether it has each stated sign."""
    if not (signs := stated_signs(part)):
        return np.ones((len(plants), 0), bool)
    gains = step_responses(part, bank, plants, np.array([SETTLING_SHARE * len(part.log.place)]))[:, 0]
    rows, columns = np.transpose([(part.outputs.index(y), part.signals.index(u)) for u, y in signs])
    return gains[:, rows, columns] * list(signs.values()) > 0


def refutation(signs: Iterable[tuple[str, str, float]], stable: bool) -> str:
    """Name the knowledge that the log refutes; empty if there is none."""
    causes = ["stable = true, since it shows a plant that runs away with no control"] * stable
    causes += [
        f"signs.{u}.{y} = {sign:g}, since it shows that more {u!r} ends in a "
        f"{'lower' if sign > 0 else 'higher'} {y!r}"
        for u, y, sign in signs
    ]
    return f"The log refutes {'; and '.join(causes[:3])}. Correct that, or check the log's columns." * bool(
        causes
    )
