"""What a bound assumes, in words."""

from collections.abc import Collection

from h2synth.identification.confidence import ConfidenceSet
from h2synth.identification.memory import Structure


def assumptions(confidence: ConfidenceSet | None, structures: Collection[Structure]) -> tuple[str, ...]:
    lagged = dict.fromkeys(str(structure) for structure in structures if structure.lags)
    stated = ["The plant is linear and time-invariant, with the stated graph, and no input saturates."]
    if len([structure for structure in structures if structure.lags]) < max(len(structures), 1):
        stated.append("The states are all measured, and the known entries, B_d and any prior are true.")
    if lagged:
        stated.append(
            f"The outputs follow a regression on {' or '.join(lagged)}; data can refute that, and never "
            "confirm it. The noise in service is as in the log, and independent between subsystems."
        )
    if confidence is None:
        stated.append("The noise stayed within its stated bound during the recording.")
    elif confidence.asymptotic:
        stated.append(
            "The noise in the log is white, and the log is long enough for an approximate, asymptotic set."
        )
    else:
        stated.append("The noise in the log is white and Gaussian, of any constant covariance.")
    if any(structure.memory.disturbances for structure in structures):
        stated.append("Each measured disturbance keeps the size and the persistence that it had in the log.")
    return tuple(stated)
