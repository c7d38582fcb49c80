"""What a bound assumes, in words."""

from collections.abc import Collection

from h2synth.certificates.kinds import Certificate, LocalizedCertificate
from h2synth.identification.confidence import ConfidenceSet
from h2synth.identification.memory import Structure
from h2synth.loops.sets import BankStructure
from h2synth.validation.model_check import ModelCheck


def assumptions(
    confidence: ConfidenceSet | None,
    structures: Collection[Structure | BankStructure],
    check: ModelCheck | None,
    certificate: Certificate | None,
) -> tuple[str, ...]:
    lagged = dict.fromkeys(str(structure) for structure in structures if structure.lags)
    banks = [structure for structure in structures if isinstance(structure, BankStructure)]
    joint = any(structure.joint for structure in banks)
    graph = "" if joint else ", with the stated graph"
    stated = [f"The plant is linear and time-invariant{graph}, and no input saturates."]
    if len([structure for structure in structures if structure.lags]) < max(len(structures), 1):
        stated.append("The states are all measured, and the known entries, B_d and any prior are true.")
    if lagged:
        sharing = (
            ""
            if joint or isinstance(certificate, LocalizedCertificate)
            else ", and independent between subsystems"
        )
        model = f"a regression on {' or '.join(lagged)}"
        if banks and not banks[0].is_whole:
            free = (
                f"first {banks[0].free} of {banks[0].bank.size} levels"
                if banks[0].free
                else "signals' changes"
            )
            model += f", in which only the coefficients on the {free} are uncertain"
        stated.append(
            f"The proof is for {model}. The plant is like those drawn from the richest model that the log "
            "supports."
            if check is not None and check.simpler and check.draws
            else f"The outputs follow {model}; data can refute that, and never confirm it."
        )
        stated.append(f"The noise in service is as in the log{sharing}.")
        if certificate is not None and certificate.specifications.decay:
            stated.append(
                "A mode that all but cancels in the outputs cannot be seen, and may decay more slowly."
            )
    if confidence is None:
        stated.append("The noise stayed within its stated bound during the recording.")
    elif confidence.asymptotic or (banks and not banks[0].is_whole):
        stated.append(
            "The noise in the log is white, and the log is long enough for an approximate, asymptotic set."
        )
    else:
        stated.append("The noise in the log is white and Gaussian, of any constant covariance.")
    if any(structure.memory.disturbances for structure in structures):
        stated.append("Each measured disturbance keeps the size and the persistence that it had in the log.")
    return tuple(stated)
