"""What auto and pid may change in a problem: before the design, and after it has failed."""

from collections.abc import Iterator

import attrs

from h2synth.design.results.result import Result
from h2synth.identification.faults import faulty_rows
from h2synth.identification.fitting import fitting_of
from h2synth.identification.period import slower_periods
from h2synth.identification.reference import reference_model
from h2synth.model.network import Network
from h2synth.model.preparation import Preparation
from h2synth.sets.confidence import ConfidenceSet
from h2synth.solvers.interface import USERS_LIMITS, Stop
from h2synth.validation.holding import unheld_outputs


def can_prepare(network: Network) -> bool:
    """A hard bound on the noise is the user's word on every row, and agents apart could not agree."""
    return not network.host.keeps_data_apart and all(s.lags and isinstance(s.noise, ConfidenceSet) for s in network)


def without_faults(network: Network) -> Preparation:
    """The rows of subsystems that were recorded apart do not correspond."""
    logs = [s.data.shifted(s.input_rows, s.input_shift) for s in network if s.data]
    if len({log.continues.tobytes() for log in logs}) > 1:
        return Preparation()
    return Preparation(faulty={y: rows for log in logs for y, rows in faulty_rows(log).items()})


def remedies(first: Preparation, network: Network, failed: Result, keeps_period: bool) -> Iterator[Preparation]:
    """Each is read off the log. None is tried if the log cannot tell the plant from its controller."""
    if failed.stopped_by in (*USERS_LIMITS, Stop.UNINFORMATIVE_DATA):
        return
    if not (model := reference_model(fitting_of(network), central=True)) or model.refusal_reason:
        return
    if not (keeps_period or network.link_delay or any(s.downsample > 1 for s in network)):
        factors = [slower_periods(part.log.log) for part in model.parts]
        for factor in min(factors, key=lambda own: min(own, default=0)):
            yield attrs.evolve(first, downsample=factor)
    if 0 < len(released := unheld_outputs(model)) < sum(len(s.integral) for s in network):
        yield attrs.evolve(first, released=released)
