"""What auto and pid may change in a problem: before the design, and after it has failed."""

from collections.abc import Collection, Iterator

import attrs

from h2synth.identification.faults import faulty_rows
from h2synth.identification.fitting import fitting_of
from h2synth.identification.multiscale.banks import FALSE_ALARM
from h2synth.identification.multiscale.excitation import only_feedback
from h2synth.identification.period import is_smoothed, slower_periods
from h2synth.identification.reference import reference_model
from h2synth.model.equations.subsystem import EquationSubsystem
from h2synth.model.network import Network
from h2synth.model.preparation import Preparation
from h2synth.sets.confidence import ConfidenceSet
from h2synth.solvers.interface import USERS_LIMITS, Stop
from h2synth.validation.holding import unheld_outputs


def can_prepare(network: Network) -> bool:
    """A hard bound on the noise is the user's word on every row, and agents apart could not agree."""
    return not network.host.keeps_data_apart and all(
        s.lags and isinstance(s.noise, ConfidenceSet) for s in network
    )


def first_preparation(network: Network) -> Preparation:
    """Leave out faulty readings and inputs that never move. Logs that were recorded apart keep their rows."""
    logs = {s.name: s.data.shifted(s.input_rows, s.input_shift) for s in network if s.data}
    still = [u for s in network for u, row in zip(s.inputs, s.input_rows) if not logs[s.name].deviation[row]]
    together = len({log.continues.tobytes() for log in logs.values()}) == 1
    faulty = {y: rows for log in logs.values() for y, rows in faulty_rows(log).items()} if together else {}
    return _keeping(Preparation(faulty=faulty), network, still) or Preparation(faulty=faulty)


def _keeping(first: Preparation, network: Network, inputs: Collection[str]) -> Preparation | None:
    """Leave whole subsystems to their present loops, if these are all their inputs and others remain."""
    owners = [s for s in network if {*s.inputs} & {*inputs}]
    if (
        network.has_equations
        or not 0 < len(inputs) < len(network.inputs)
        or any({*s.inputs} - {*inputs} for s in owners)
    ):
        return None
    return attrs.evolve(
        first,
        kept=(*first.kept, *inputs),
        released=(*first.released, *(y for s in owners for y in s.integral)),
    )


def remedies(
    first: Preparation, network: Network, stops: Collection[Stop | None], keeps_period: bool
) -> Iterator[Preparation]:
    """Each is read off the log. ``stops`` says why the attempts have failed.

    A longer period would only hide the signs of a hazard, or of a log that cannot tell.
    """
    if {*stops} & {*USERS_LIMITS}:
        return
    if not (model := reference_model(fitting_of(network), central=True)):
        return
    if model.refusal_reason:
        fed_back = [
            u for part in model.unrestricted.parts for u in only_feedback(part, FALSE_ALARM / model.count)
        ]
        yield from filter(None, [_keeping(first, network, fed_back)])
        # A filter that runs both ways moves an output before its input, which looks like feedback.
        if not all(is_smoothed(part.log.log) for part in model.parts):
            return
    elif 0 < len(released := unheld_outputs(model)) < sum(len(s.integral) for s in network):
        yield attrs.evolve(first, released=(*first.released, *released))
    # Equations in discrete time, sectors and filters are about one period.
    keeps_period |= any(isinstance(s, EquationSubsystem) and s.key == "updates" for s in network)
    keeps_period |= any(s.sectors or s.frequency_weights for s in network)
    if not (
        keeps_period or Stop.HAZARD in stops or network.link_delay or any(s.downsample > 1 for s in network)
    ):
        factors = [slower_periods(part.log.log) for part in model.parts]
        for factor in min(factors, key=lambda own: min(own, default=0)):
            yield attrs.evolve(first, downsample=factor)
