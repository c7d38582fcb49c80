"""What a bound assumes, in words, and whether the data have tested each assumption."""

from collections.abc import Collection
from typing import TYPE_CHECKING

from h2synth.core.errors import listing
from h2synth.identification.armax.structures import Structure
from h2synth.identification.equations.band import EquationStructure
from h2synth.identification.multiscale.sets import BankStructure
from h2synth.model.network import Network
from h2synth.sets.uncertainty import is_built_in
from h2synth.validation.model_check import ModelCheck
from h2synth.validation.resonances import PEAKS
from h2synth.validation.sampling import Sampling

if TYPE_CHECKING:
    from h2synth.design.results.result import Result

TESTED, UNTESTED = "The model check tests this.", "The data cannot confirm this."
SAMPLED = "They are spot-checked on samples, which is no proof."
AS_STATED, SHOWN_SIGNS = "As you state, ", 8
NO_SLOW_DRIFT = "The steady-state bounds need a log much longer than any drift lasts."


def has_sectors(result: "Result") -> bool:
    return bool(getattr(result.certificate, "sectors", None))


def assumptions(result: "Result") -> tuple[str, ...]:
    confidence, check, structures = result.confidence, result.model_check, result.structures.values()
    tested = UNTESTED if check is None or check.status == "untested" else TESTED
    lagged = [structure for structure in structures if structure.lags]
    banks = [structure for structure in structures if isinstance(structure, BankStructure)]
    sampled = (result.guarantee or {}).get("kind") == "sampled"
    graph = (
        ""
        if any(getattr(structure, "joint", False) for structure in structures)
        else ", with the stated graph"
    )
    subject = "Apart from its sectors, the plant" if has_sectors(result) else "The plant"
    stated = [(f"{subject} is linear and time-invariant{graph}, and no input saturates.", UNTESTED)]
    if len(lagged) < max(len(structures), 1):
        stated += [
            ("The states are all measured, exactly but for rounding and any sensor_error.", tested),
            ("The known entries and the directions of B_d are true.", tested),
            ("Any prior is true, and in closed-loop operation d is white with unit covariance.", UNTESTED),
        ]
    if lagged:
        stated += [
            (
                "The plant is like those drawn from its model."
                if sampled
                else _model_class(lagged, banks, check),
                tested,
            ),
            ("The noise in closed-loop operation is as in the log.", UNTESTED),
        ]
        if result.sampling and (resonances := on_resonances(result.sampling)):
            stated.append((f"The plant has {resonances}.", UNTESTED))
        stated += [(NO_SLOW_DRIFT, UNTESTED)] if result.sampling else []
        if result.specifications.decay:
            stated.append(
                ("No mode that all but cancels in the outputs is slower than the decay rate.", UNTESTED)
            )
    shared = (
        "The subsystems' noises are no more correlated than the bound allows for, apart from named channels."
    )
    stated.append(
        (
            shared,
            UNTESTED if check is None else "The model check tests this on logs that were recorded together.",
        )
    )
    if confidence is None:
        stated.append(("The noise of any recording stayed within its stated bound.", UNTESTED))
    elif sampled:
        stated.append(("The model's draws are independent.", UNTESTED))
    elif confidence.asymptotic or (banks and not banks[0].is_whole):
        stated += [
            ("The noise in the log is white.", tested),
            ("The log is long enough for an approximate, asymptotic set.", UNTESTED),
        ]
        if banks and isinstance(banks[0], EquationStructure):
            stated += [
                ("Over that set, the one-step predictor is about linear in the parameters.", UNTESTED),
                (
                    "The noise has its fitted spectrum.",
                    "The drawn plants test the others that the log allows.",
                ),
            ]
    else:
        partly = "The model check tests that it is white, and the data cannot confirm the rest."
        stated.append(
            (
                "The noise in the log is white and Gaussian, of any constant covariance.",
                partly if tested == TESTED else tested,
            )
        )
    if any(structure.memory.disturbances for structure in structures):
        stated += [
            ("Each measured disturbance is first-order noise, or as the model check allows for.", TESTED),
            ("It keeps the size and the persistence that it had in the log.", UNTESTED),
        ]
    return tuple(f"{assumption} {standing}" for assumption, standing in stated)


def on_resonances(sampling: Sampling) -> str:
    """Return what must follow "the plant has"; empty if the log has excited all frequencies."""
    if not sampling.unexcited:
        return "no resonance too sharp for the log to show" * sampling.exposed
    band = "from {:.2g} to {:.2g} radians a step, where an input had little power".format(*sampling.unexcited)
    if sampling.exposed:
        return f"no resonance {band} and the controller rolls off too little to bear one"
    return f"no resonance above {PEAKS[-1]:g} times its largest gain {band} and the controller rolls off"


def _model_class(
    lagged: Collection[Structure | BankStructure], banks: list[BankStructure], check: ModelCheck | None
) -> str:
    model = " or ".join(dict.fromkeys(map(str, lagged)))
    if banks and isinstance(banks[0], EquationStructure):
        model += ", or a model with many time scales where there are none" * (
            banks[0].share == 1 and not banks[0].is_whole
        )
        narrowed = f" The proof covers {banks[0].share:.0%} of the width of what the log leaves open."
        return f"The outputs follow {model}.{narrowed * (banks[0].share < 1)}"
    if banks and not banks[0].is_whole:
        free = (
            f"first {banks[0].free} of {banks[0].bank.size} basis functions"
            if banks[0].free
            else "signals' increments"
        )
        model += f", in which only the coefficients on the {free} are uncertain"
    if check is not None and check.simpler and check.draws:
        return (
            f"The proof is for {model}. The plant is like those drawn from the richest model that the log "
            "supports."
        )
    return f"The outputs follow {model}."


def stated_knowledge(network: Network) -> str:
    signs = [
        f"more {u} ends in a {'higher' if sign > 0 else 'lower'} {y}"
        for s in network
        for u, own in s.signs.items()
        for y, sign in own.items()
    ]
    more = [f"{len(signs) - SHOWN_SIGNS} more signs hold"] * (len(signs) > SHOWN_SIGNS)
    return ", ".join(
        ["the plant settles with no control"] * any(s.stable for s in network) + signs[:SHOWN_SIGNS] + more
    )


def taken_on_trust(network: Network) -> tuple[str, ...]:
    """Return the assumptions that come from the problem, and cannot be told from a result."""
    written = [
        s.name for s in network if not all(is_built_in(own) for own in (s.noise, s.prior) if own is not None)
    ]
    dithered = [s.name for s in network if s.dither]
    stated = []
    if written:
        stated.append(f"The multipliers that you wrote for {listing(written)} are valid. {SAMPLED}")
    if dithered:
        stated.append(f"The dither of {listing(dithered)} was really applied. {UNTESTED}")
    if known := stated_knowledge(network):
        stated.append(f"{AS_STATED}{known}. The log does not refute that.")
    if sectors := [one.in_words(name) for name, one in network.sectors.items()]:
        stated.append(f"{AS_STATED}{'; '.join(sectors)}.")
    if any(s.operating_point for s in network):
        stated.append(
            f"The operating point is an equilibrium; a wrong one leaves a steady offset. {UNTESTED}"
        )
    return tuple(stated)
