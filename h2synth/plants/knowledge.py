"""A true subsystem as an engineer with less knowledge would see it."""

from collections.abc import Collection

import numpy as np

from h2synth._linalg import norm2
from h2synth.errors import InputError, did_you_mean
from h2synth.subsystems.dataset import Dataset
from h2synth.subsystems.interface import Subsystem
from h2synth.subsystems.kinds import GrayBoxSubsystem, common_fields, forget_model
from h2synth.subsystems.lft import LFT
from h2synth.uncertainty.interface import UncertaintySet
from h2synth.uncertainty.quadratic import NormBound

MATRICES = ("A", "B", "coupling")
KNOWLEDGE = {"nothing": (), "local": ("A", "B"), "all": MATRICES}


def known_matrices(known: str | Collection[str]) -> Collection[str]:
    choices = KNOWLEDGE if isinstance(known, str) else MATRICES
    for word in [known] if isinstance(known, str) else known:
        if word not in choices:
            raise InputError(f"known holds {word!r}. {did_you_mean(word, choices)}")
    return KNOWLEDGE[known] if isinstance(known, str) else known


def hide(
    true: Subsystem,
    known: str | Collection[str],
    data: Dataset | None,
    noise: UncertaintySet | None,
    prior_margin: float | None,
) -> Subsystem:
    """Keep only the known matrices. The prior's square is ``prior_margin`` times that of the true block."""
    shown, n, lft = known_matrices(known), len(true.states), true.lft
    A, B = lft.A.copy(), np.where("B" in shown, lft.B, np.nan)
    A[:, :n], A[:, n:] = (
        np.where("A" in shown, A[:, :n], np.nan),
        np.where("coupling" in shown, A[:, n:], np.nan),
    )
    seen, prior = LFT.from_entries(A, B), None
    if prior_margin is not None and not seen.is_known:
        prior = NormBound(np.sqrt(prior_margin) * norm2(lft._known - seen._known))
    fields = common_fields(true)
    fields |= {"data": data, "noise": noise, "prior": prior, "A": A[:, :n], "B": B}
    subsystem = GrayBoxSubsystem(**fields, coupling={j: A[:, true._columns[j]] for j in true.neighbors})
    return forget_model(subsystem) if known == "nothing" and data is not None else subsystem
