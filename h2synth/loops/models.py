"""The regressions on filter banks behind a network of outputs: one for all, or one for each agent."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from h2synth._arrays import Array
from h2synth.agents.host import NetworkShare
from h2synth.fitting.disturbances import FirstOrder, likeliest
from h2synth.fitting.estimate import design_log, input_rows
from h2synth.fitting.network import Fitting
from h2synth.identification import posterior as roles
from h2synth.identification.banks import Bank, BankLog
from h2synth.identification.log import Log
from h2synth.identification.memory import Memory
from h2synth.identification.posterior import Posterior, fit_posteriors
from h2synth.identification.timescales import SAMPLES_PER_UNKNOWN, Survey
from h2synth.subsystems.interface import Subsystem
from h2synth.subsystems.network import Network
from h2synth.subsystems.options import FIT

# One regression takes a network with at most so many signals, if its log affords them this many levels.
JOINT_SIGNALS, JOINT_LEVELS = 40, 3


@attrs.frozen(eq=False, slots=False)
class Part:
    """One regression: the outputs of its members, on the past of ``signals``, which start with those."""

    members: tuple[Subsystem, ...]
    signals: tuple[str, ...]
    inputs: tuple[str, ...]
    log: BankLog

    @property
    def holder(self) -> Subsystem:
        return self.members[0]

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.signals[: self.log.log.outputs]

    @cached_property
    def disturbances(self) -> dict[str, FirstOrder]:
        names = dict.fromkeys(w for s in self.members for w in s.disturbances)
        return {w: likeliest(self.log.log, self.signals.index(w)) for w in names}

    @property
    def roles(self) -> Array:
        def role(s: Subsystem, signal: str) -> int:
            if signal in self.inputs:
                return roles.OWN_INPUT if signal in s.inputs else roles.OTHER_INPUT
            if signal in self.disturbances:
                return roles.DISTURBANCE
            return roles.OWN_OUTPUT if signal in s.states else roles.OTHER_OUTPUT

        return np.array(
            [[role(s, signal) for signal in self.signals] for s in self.members for _ in s.states]
        )


class Models:
    """What a network's logs say of its plant. Unless ``joint``, each agent uses its own log alone."""

    def __init__(self, fitting: Fitting, joint: bool) -> None:
        self.fitting, self.network, self.joint = fitting, fitting.network, joint
        self.parts = [_joint_part(self.network)] if joint else [_own_part(s) for s in self.network]
        self._posteriors: dict[Bank, list[Posterior]] = {}

    def total(self, rows: Array) -> Array:
        """Add up one row for each part, over all the agents that must agree."""
        return rows.sum(axis=0) if self.joint else self.fitting.poll.network_totals(*rows.T)

    def anywhere(self, flag: bool) -> bool:
        return self.fitting.messenger.host.anywhere(bool(flag))

    @cached_property
    def count(self) -> int:
        """The number of parts in the whole network."""
        return 1 if self.joint else len(self.fitting.messenger.graph.neighbors)

    @cached_property
    def survey(self) -> Survey:
        return Survey([part.log for part in self.parts], self.total, local=not self.joint)

    def posteriors(self, bank: Bank | None = None) -> list[Posterior]:
        """Return each part's richest model, or its model on another bank."""
        bank = bank or self.survey.richest
        if bank not in self._posteriors:
            logs, own = [part.log for part in self.parts], [part.roles for part in self.parts]
            self._posteriors[bank] = fit_posteriors(logs, own, bank, self.total)
        return self._posteriors[bank]

    @cached_property
    def memories(self) -> dict[str, Memory]:
        """What every controller has: the present measurements, and the integrators."""
        return {
            s.name: Memory(s.name, s.states, s.disturbances, s.inputs, tuple(s.integral), 0, [1.0])
            for s in self.network
        }


def can_be_joint(network: Network) -> bool:
    """Tell whether one process holds a small network, whose subsystems were all recorded together."""
    if len(network._graph.neighbors) == 1:
        return True
    if isinstance(network, NetworkShare):
        return False
    logs, seen = [_log(s) for s in network], dict[str, Array]()
    for s, log in zip(network, logs):
        if not np.array_equal(log.continues, logs[0].continues):
            return False
        for name, row in zip(s._signals, log.signals):
            if not np.array_equal(seen.setdefault(name, row), row, equal_nan=True):
                return False
        if len(seen) > JOINT_SIGNALS:
            return False
    widest = max(len(s._signals) for s in network)
    return widest == len(seen) or len(logs[0].steps(1)) >= SAMPLES_PER_UNKNOWN * JOINT_LEVELS * len(seen)


def _log(subsystem: Subsystem) -> Log:
    log = design_log(subsystem)
    assert log is not None
    return log


def _own_part(s: Subsystem) -> Part:
    inputs = tuple(s._signals[row] for row in input_rows(s))
    return Part((s,), s._signals, inputs, BankLog(_log(s), s.operating_point == FIT))


def _joint_part(network: Network) -> Part:
    members: Sequence[Subsystem] = network.subsystems
    if len(members) == 1:
        return _own_part(members[0])
    rows = {name: row for s in members for name, row in zip(s._signals, _log(s).signals)}
    signals = (*network.states, *network.inputs, *dict.fromkeys(w for s in members for w in s.disturbances))
    within = {row.tobytes(): row for s in members for row in _log(s).within}
    first = _log(members[0])
    log = Log(
        np.array([rows[name] for name in signals]),
        first.continues,
        len(network.states),
        np.reshape(list(within.values()), (len(within), first.signals.shape[1])),
    )
    return Part(tuple(members), signals, network.inputs, BankLog(log, members[0].operating_point == FIT))
