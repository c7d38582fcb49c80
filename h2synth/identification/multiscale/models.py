"""The regressions on filter banks behind a network of outputs: one for all, or one for each agent."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from h2synth.controllers.controller import Memory, signal_lists
from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array
from h2synth.core.errors import InputError
from h2synth.core.immutable import remembered
from h2synth.data.dataset import Dataset, joint_recording
from h2synth.identification.disturbances import FirstOrder, likeliest
from h2synth.identification.fitting import Fitting
from h2synth.identification.multiscale import posterior as roles
from h2synth.identification.multiscale.banks import LOW_PRICE, SAMPLES_PER_UNKNOWN, BankLog, OrderSelection
from h2synth.identification.multiscale.posterior import Posterior, fit_posteriors
from h2synth.model.equations.subsystem import EquationSubsystem
from h2synth.model.network import Network
from h2synth.model.options import FIT
from h2synth.model.subsystem import Subsystem

# One regression takes a network with at most so many signals, if its log affords them this many levels.
JOINT_SIGNALS, JOINT_LEVELS = 40, 3
# Equations have few unknowns, so up to this size the log's length does not matter.
JOINT_EQUATIONS = 24
# A gain with a pattern is found by descent, whose work and whose chance fits grow with the bank.
FEW_LAGS, FEW_SLOW = 4, 3


@attrs.frozen(eq=False, slots=False)
class ModelPart:
    """One regression: the outputs of its members, on the past of ``signals``, which start with those."""

    members: tuple[Subsystem, ...]
    inputs: tuple[str, ...]
    log: BankLog

    @property
    def signals(self) -> tuple[str, ...]:
        return self.log.log.names

    @property
    def holder(self) -> Subsystem:
        return self.members[0]

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.signals[: self.log.log.predicted]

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
        self.anywhere = self.network.anywhere

    def total(self, rows: Array) -> Array:
        """Add up one row for each part, over all the agents that must agree."""
        return rows.sum(axis=0) if self.joint else self.fitting.poll.network_totals(*rows.T)

    @property
    def objection(self) -> str:
        """Why no claim can rest on what the user has stated; empty if one can."""
        return ""

    @property
    def description(self) -> str:
        return f"the richest model that the log supports ({self.richest_bank})"

    @property
    def remarks(self) -> str:
        """What the user should know of the fit."""
        return ""

    @cached_property
    def count(self) -> int:
        """The number of parts in the whole network."""
        return 1 if self.joint else len(self.fitting.network.graph)

    @cached_property
    def survey(self) -> OrderSelection:
        return OrderSelection([part.log for part in self.parts], self.total, local=not self.joint)

    @property
    def richest_bank(self) -> Bank:
        return self.survey.richest

    @property
    def likeliest_bank(self) -> Bank:
        return self.survey.best()

    @property
    def small_bank(self) -> Bank:
        few = [bank for bank in self.survey.banks if bank.lags <= FEW_LAGS and bank.slow <= FEW_SLOW]
        return self.survey.best(LOW_PRICE, few)

    def fast_banks(self, decay: float | None) -> list[Bank]:
        """A bank's poles are poles of the loop, so none may lie beyond a decay rate."""
        return [bank for bank in self.survey.banks if bank.poles.max() < (decay or 1.0)]

    def design_bank(self, decay: float | None = None) -> Bank:
        if not self.joint:
            return self.small_bank
        return self.survey.best(among=self.fast_banks(decay)) if decay else self.richest_bank

    def supports(self, bank: Bank) -> bool:
        """Tell whether a confidence set on this bank holds the plant with its probability."""
        return bank in self.survey.banks and not self.survey.refutes(bank)

    def posteriors(self, bank: Bank | None = None) -> list[Posterior]:
        """Return each part's richest model, or its model on another bank."""
        return self.fitted(bank or self.richest_bank)

    @remembered
    def fitted(self, bank: Bank) -> list[Posterior]:
        return fit_posteriors(
            [part.log for part in self.parts], [part.roles for part in self.parts], bank, self.total
        )

    @cached_property
    def memories(self) -> dict[str, Memory]:
        """What every controller has: the present measurements, and the integrators."""
        return {s.name: Memory.of(s.name, signal_lists(s)) for s in self.network}


def can_be_joint(network: Network) -> bool:
    """Tell whether one process holds a small network, whose subsystems were all recorded together."""
    if len(network.graph) == 1:
        return True
    signals = len({name for s in network for name in s.signal_names})
    if network.host.keeps_data_apart or signals > JOINT_SIGNALS:
        return False
    try:
        joint_recording({s.name: _log(s) for s in network})
    except InputError:
        return False
    if signals <= JOINT_EQUATIONS and all(isinstance(s, EquationSubsystem) for s in network):
        return True
    samples = len(_log(network.subsystems[0]).steps(1))
    return (
        max(len(s.signal_names) for s in network) == signals
        or samples >= SAMPLES_PER_UNKNOWN * JOINT_LEVELS * signals
    )


def _log(subsystem: Subsystem) -> Dataset:
    log = subsystem.design_data
    assert log is not None
    return log


def _own_part(s: Subsystem) -> ModelPart:
    inputs = tuple(s.signal_names[row] for row in s.input_rows)
    return ModelPart((s,), inputs, BankLog(_log(s), s.operating_point == FIT))


def _joint_part(network: Network) -> ModelPart:
    members: Sequence[Subsystem] = network.subsystems
    if len(members) == 1:
        return _own_part(members[0])
    signals = (*network.states, *network.inputs, *dict.fromkeys(w for s in members for w in s.disturbances))
    log = (
        joint_recording({s.name: _log(s) for s in members})
        .select(signals)
        .altered(predicted=len(network.states))
    )
    return ModelPart(tuple(members), network.inputs, BankLog(log, members[0].operating_point == FIT))
