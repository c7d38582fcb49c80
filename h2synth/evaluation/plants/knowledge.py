"""A true subsystem as an engineer with less knowledge would see it."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from h2synth.core.errors import require_among
from h2synth.core.linalg import norm2, spans
from h2synth.data.dataset import Dataset
from h2synth.evaluation.plants.sensors import Station
from h2synth.model.forgetting import forget_model
from h2synth.model.kinds import GrayBoxSubsystem, OutputSubsystem, common_fields
from h2synth.model.lft import LFT
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem
from h2synth.sets.quadratic import NormBound

MATRICES = ("A", "B", "coupling")
KNOWLEDGE = {"nothing": (), "local": ("A", "B"), "all": MATRICES}


def known_matrices(known: str | Collection[str]) -> Collection[str]:
    choices = KNOWLEDGE if isinstance(known, str) else MATRICES
    for word in [known] if isinstance(known, str) else known:
        require_among(word, choices, f"known holds {word!r}.")
    return KNOWLEDGE[known] if isinstance(known, str) else known


def hide(
    true: Subsystem,
    known: str | Collection[str],
    data: Dataset | None,
    noise: Any,
    prior_margin: float | None,
) -> Subsystem:
    """Keep only the known matrices. The prior's square is ``prior_margin`` times that of the true block."""
    shown, n, lft = known_matrices(known), len(true.states), true.lft
    A, B = lft.A.copy(), lft.B.copy()
    own, *foreign = spans(map(len, (true.inputs, *true.neighbor_inputs.values())))
    B[:, own] = np.where("B" in shown, B[:, own], np.nan)
    B[:, own.stop :] = np.where("coupling" in shown, B[:, own.stop :], np.nan)
    A[:, :n] = np.where("A" in shown, A[:, :n], np.nan)
    A[:, n:] = np.where("coupling" in shown, A[:, n:], np.nan)
    seen, prior = LFT.from_entries(A, B), None
    if prior_margin is not None and not seen.is_known:
        prior = NormBound(np.sqrt(prior_margin) * norm2(lft.known_part - seen.known_part))
    fields = common_fields(true)
    fields |= {"data": data, "noise": noise, "prior": prior, "A": A[:, :n], "B": B[:, own]}
    fields["input_coupling"] = {j: B[:, columns] for j, columns in zip(true.neighbor_inputs, foreign)}
    subsystem = GrayBoxSubsystem(**fields, coupling={j: A[:, true.state_columns[j]] for j in true.neighbors})
    return forget_model(subsystem) if known == "nothing" and data is not None else subsystem


def measured(
    model: Network,
    name: str,
    stations: Mapping[str, Station],
    data: Dataset | None,
    noise: Any,
    lags: int | str,
) -> OutputSubsystem:
    """Keep only the names of what is measured and set, and the weights."""
    station = stations[name]
    return OutputSubsystem(
        name=name,
        outputs=station.names,
        inputs=model[name].inputs,
        neighbors={j: stations[j].names for j in station.neighbors},
        neighbor_inputs={j: model[j].inputs for j in station.neighbors},
        lags=lags,
        data=data,
        noise=noise,
        Q=station.Q,
        R=station.R,
    )
