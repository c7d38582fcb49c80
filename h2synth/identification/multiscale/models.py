"""The model with many time scales: regressions on filter banks, one for all or one for each agent."""

import zlib
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np

from h2synth.controllers.controller import Memory, signal_lists
from h2synth.controllers.filter_bank import Bank, TunedBank
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError, InputError
from h2synth.core.immutable import remembered
from h2synth.core.linalg import triangular_factor
from h2synth.data.dataset import Dataset, joint_recording
from h2synth.identification.disturbances import FirstOrder, likeliest
from h2synth.identification.fitting import Fitting
from h2synth.identification.multiscale import posterior as roles
from h2synth.identification.multiscale.banks import (
    EXCERPT,
    FALSE_ALARM,
    LOW_PRICE,
    SAMPLES_PER_UNKNOWN,
    BankLog,
    OrderSelection,
)
from h2synth.identification.multiscale.drawing import contradiction, joint_draws, local_draws
from h2synth.identification.multiscale.excitation import uninformative
from h2synth.identification.multiscale.posterior import Posterior, fit_posteriors
from h2synth.identification.multiscale.sets import (
    BankSet,
    BankStructure,
    NominalStructure,
    require_own_signals,
)
from h2synth.identification.operating_point import Balance, joint_operating_point, operating_points
from h2synth.identification.predictors import LocalPredictor, at_rows, noise_names
from h2synth.identification.stored import PredictorModel, StoredModel
from h2synth.model.equations.subsystem import EquationSubsystem
from h2synth.model.network import Network
from h2synth.model.options import FIT
from h2synth.model.sectors import sectors_of
from h2synth.model.subsystem import Subsystem

# One regression takes a network with at most so many signals, if its log affords them this many levels.
JOINT_SIGNALS, JOINT_LEVELS = 40, 3
# Equations have few unknowns, so up to this size the log's length does not matter.
JOINT_EQUATIONS = 24
# A gain with a pattern is found by descent, whose work and whose chance fits grow with the bank.
FEW_LAGS, FEW_SLOW = 4, 3
# A joint model has all of the draws up to so many outputs; beyond, fewer in proportion.
DRAWS, FEWEST_DRAWS, FEW_OUTPUTS = 200, 60, 4
# Each of the agents' draws is one plant for every agent.
AGENT_DRAWS = 128
# A probability of 99% needs the first number of test draws, and with the second a claim may fail on two.
# Beyond so many agents, the larger number would take gigabytes.
NEEDED_TESTS, TESTS, FEWEST_TESTS, MANY_AGENTS = 576, 960, 64, 1000
# The draws take half a megabyte for each agent. Beyond so many agents a result keeps only a few, and the test
# draws are made again from the log.
MOST_STORED, FEW_STORED = 64, 16
# A plant that needs so many lags has sharp modes, and they can mask their neighbours in any band.
RESONANT_LAGS = 12
# By default the log holds so many horizons, and so as many samples of a drift that is as slow as one.
HORIZONS = 10
# In noise variances, a prior adds about 1 for each coefficient to the squared errors of least squares, and
# each fitted one spreads the draws' predictions by 1. A stored model that is so far off is not from this log.
MOST_MISFIT, LEAST_SPREAD, MOST_NOISE = 5.0, 0.3, 1.25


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
    def first_member(self) -> Subsystem:
        return self.members[0]

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.signals[: self.log.log.predicted]

    @cached_property
    def disturbances(self) -> dict[str, FirstOrder]:
        names = dict.fromkeys(w for s in self.members for w in s.disturbances)
        # A sector's signal has no life of its own.
        tied = dict.fromkeys(names.keys() & sectors_of(self.members).keys(), FirstOrder(0.0, 0.0))
        return {w: tied.get(w) or likeliest(self.log.log, self.signals.index(w)) for w in names}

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


class MultiscaleModel(PredictorModel):
    """What a network's logs say of its plant. Unless ``joint``, each agent uses its own log alone.

    With a ``record`` from a result, it keeps to the draws in that.
    """

    kind = "multiscale"

    def __init__(self, fitting: Fitting, joint: bool, record: StoredModel | None = None) -> None:
        self.fitting, self.network, self.joint, self.record = fitting, fitting.network, joint, record
        self.parts = [_joint_part(self.network)] if joint else [_own_part(s) for s in self.network]
        self.anywhere, self.origin = self.network.anywhere, fitting.stated

    def total(self, rows: Array) -> Array:
        """Add up one row for each part, over all the agents that must agree."""
        return rows.sum(axis=0) if self.joint else self.fitting.poll.network_totals(*rows.T)

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"the richest model that the log supports ({self.richest_bank})"

    @property
    def reference(self) -> "MultiscaleModel":
        """The model on whose draws its claims must hold."""
        return self

    @property
    def unrestricted(self) -> "MultiscaleModel":
        """The model whose residuals show what else the log may hold."""
        return self

    @property
    def may_be_misled(self) -> bool:
        """Whether loads or feedback can have moved the fit by more than its draws spread."""
        return False

    @property
    def may_resonate(self) -> bool:
        return self.richest_bank.lags >= RESONANT_LAGS

    @cached_property
    def refusal_reason(self) -> str:
        """Why no claim can rest on these logs; empty if one can."""
        banks, risk = self.order_selection.banks, FALSE_ALARM / self.count
        causes = [cause for part in self.parts if (cause := uninformative(part, banks, risk))]
        if not self.anywhere(bool(causes)):
            return ""
        return f"The log cannot tell what the plant is. {' '.join(list(dict.fromkeys(causes))[:2])}".strip()

    @cached_property
    def contradiction(self) -> str:
        """The stated knowledge that the logs in this process refute; empty if there is none."""
        found = (contradiction(part, own, self.joint) for part, own in zip(self.parts, self.posteriors()))
        return next(filter(None, found), "")

    @cached_property
    def count(self) -> int:
        """The number of parts in the whole network."""
        return 1 if self.joint else len(self.fitting.network.graph)

    @cached_property
    def order_selection(self) -> OrderSelection:
        return OrderSelection([part.log for part in self.parts], self.total, local=not self.joint)

    @cached_property
    def richest_bank(self) -> Bank:
        return self.record.predictors[0].bank if self.record else self._richest_bank()

    def _richest_bank(self) -> Bank:
        return self.order_selection.richest

    @property
    def small_bank(self) -> Bank:
        few = [bank for bank in self.order_selection.banks if bank.lags <= FEW_LAGS and bank.slow <= FEW_SLOW]
        return self.order_selection.best(LOW_PRICE, few)

    @property
    def design_bank(self) -> Bank:
        if self.joint:
            return self.richest_bank
        # One agent's log hardly shows a shared drift, but the controller needs slow states to follow it.
        return Bank(self.small_bank.lags, max(self.small_bank.slow, min(FEW_SLOW, self.richest_bank.slow)))

    def supports(self, bank: Bank) -> bool:
        """Tell whether a confidence set on this bank holds the plant with its probability."""
        return bank in self.order_selection.banks and not self.order_selection.refutes(bank)

    def posteriors(self, bank: Bank | None = None) -> list[Posterior]:
        """Return each part's richest model, or its model on another bank."""
        return self.fitted(bank or self.richest_bank)

    @remembered
    def fitted(self, bank: Bank) -> list[Posterior]:
        return fit_posteriors(
            [part.log for part in self.parts], [part.roles for part in self.parts], bank, self.total
        )

    @cached_property
    def innovations(self) -> list[tuple[Array, Array]]:
        """For each part, some steps and the errors with which it predicts the outputs after them."""
        return [own.held_out(part.log) for part, own in zip(self.parts, self.posteriors())]

    @cached_property
    def fit_residuals(self) -> dict[str, Array]:
        return {
            y: at_rows(own, steps, len(part.log.place))
            for part, (steps, errors) in zip(self.parts, self.innovations)
            for y, own in zip(part.outputs, errors)
        }

    @cached_property
    def predictors(self) -> Sequence[LocalPredictor]:  # type: ignore[override]
        if self.record:
            return self.record.predictors
        joint = max(DRAWS * FEW_OUTPUTS // max(len(self.network.states), FEW_OUTPUTS), FEWEST_DRAWS)
        return self._drawn(joint if self.joint else AGENT_DRAWS)

    @cached_property
    def tested(self) -> Sequence[LocalPredictor]:
        """The parts with new, independent draws, which no design looks at."""
        if self.record and self.record.tested:
            return self.record.tested
        return self._drawn(TESTS if self.count <= MANY_AGENTS else NEEDED_TESTS, for_test=True)

    def draw_predictors(self, count: int, rng: np.random.Generator) -> Sequence[LocalPredictor]:
        # A small batch could not tell whether the plant is stable.
        parts = self._drawn(max(count, FEWEST_DRAWS), True, rng)
        picks = np.arange(count) % len(parts[0].draws)
        return [attrs.evolve(one, draws=one.draws[picks], roots=one.roots[picks]) for one in parts]

    def _drawn(
        self, count: int, for_test: bool = False, rng: np.random.Generator | None = None
    ) -> list[LocalPredictor]:
        found, draw = [], partial(joint_draws, trimmed=not for_test) if self.joint else local_draws
        for part, own in zip(self.parts, self.posteriors()):
            name, outputs = part.first_member.name, part.outputs
            seed = 0 if self.joint else zlib.crc32(name.encode("utf-8", "replace"))
            drawn = draw(part, own, count, rng or np.random.default_rng([seed, 1] if for_test else seed))
            facts = {key: getattr(own, key) for key in ("bank", "root", "samples", "is_blind")}
            facts |= {"name": name, "outputs": outputs, "signals": part.signals, **drawn._asdict()}
            found.append(LocalPredictor(noises=tuple(noise_names(outputs)), **facts))
        return found

    def stored(self) -> StoredModel:
        record = self.record or super().stored()
        if self.count > MOST_STORED:
            few = [
                attrs.evolve(x, draws=x.draws[:FEW_STORED], roots=x.roots[:FEW_STORED])
                for x in record.predictors
            ]
            return attrs.evolve(record, predictors=few)
        return attrs.evolve(record, tested=vars(self).get("tested", record.tested))

    def require_fit_to_log(self) -> None:
        """Raise CertificateError unless the stored draws are what this log could have given."""
        assert self.record is not None
        for stored in filter(None, [self.predictors, self.record.tested]):
            same = [(one.outputs, one.signals) for one in stored] == [
                (x.outputs, x.signals) for x in self.parts
            ]
            if not same or len({(one.bank, len(one.draws)) for one in stored}) > 1:
                raise CertificateError("its stored model is for other signals")
            for part, one in zip(self.parts, stored):
                if fault := self._fault(part, one):
                    raise CertificateError(f"{part.first_member.mention}: its stored model {fault}")

    def _fault(self, part: ModelPart, stored: LocalPredictor) -> str:
        if isinstance(stored.bank, TunedBank):
            return "is not one with many time scales"
        steps = part.log.regression(stored.bank, part.log.steps(stored.bank)[:EXCERPT]).projected()
        noise, (width, count) = np.sum(stored.root**2, axis=1), steps.past.shape
        misfit = np.sum((steps.after - stored.mean @ steps.past) ** 2, axis=1) / noise
        least = np.sum(steps.fit.residual_root() ** 2, axis=1) * count / noise
        moved = np.sum(((stored.draws - stored.mean) @ triangular_factor(steps.past)) ** 2, axis=2) / noise
        if (misfit - least > MOST_MISFIT * (width + 10) + count * (count == EXCERPT) / 10).any():
            return "does not fit the log"
        if (least > MOST_NOISE * count).any() or (
            np.sum(stored.roots**2, axis=2).mean(axis=0) * MOST_NOISE < noise
        ).any():
            return "has less noise than the log"
        return "is surer than the log allows" * bool(
            (moved.mean(axis=0) * stored.samples / count < LEAST_SPREAD).any()
        )

    def uncertainty_sets(self, structures: Mapping[str, BankStructure]) -> Sequence[BankSet]:
        """Return each part's set. Raises CertificateError unless a design could have chosen it."""
        require_own_signals(self, structures)
        firsts = [structures[part.first_member.name] for part in self.parts]
        return [
            BankSet.fitted(part, one.bank, one.free, one.held, self.count)
            for part, one in zip(self.parts, firsts)
        ]

    def _fitted_levels(self) -> dict[str, dict[str, float]]:
        balances = {}
        for part, own in zip(self.parts, self.posteriors()):
            at_rest = own.bank.response(np.ones(1))[0] @ own.mean.reshape(len(own.mean), own.bank.size, -1)
            error = np.linalg.norm(own.root, axis=1) / np.sqrt(own.samples)
            balances[part.first_member.name] = Balance(np.eye(*at_rest.shape) - at_rest, own.offset, error)
        if self.joint:
            return joint_operating_point(self.network, *balances.values())
        return operating_points(self.fitting, balances)

    def structures(self, bank: Bank | None = None) -> dict[str, Any]:
        """Return those of the confidence set on a bank, or with none, those of the nominal plant alone."""
        return {
            name: BankStructure(own, bank, bank.size, self.joint, None)
            if bank
            else NominalStructure(own, self.richest_bank, self.joint)
            for name, own in self.memories.items()
        }

    @property
    def unrefuted_banks(self) -> list[Bank]:
        """Slow poles widen a set the most, and more lags can often stand in for them."""
        standing = list(filter(self.supports, self.order_selection.banks))
        shortest = {bank.slow: bank for bank in reversed(standing)}
        others = sorted(shortest.values(), key=lambda bank: bank.size) if self.joint else []
        return [bank for bank in dict.fromkeys([self.order_selection.best(), *others]) if bank in standing]

    @cached_property
    def horizon(self) -> int:
        """The steps that the bounds from rest are for."""
        rows, parts = self.total(np.array([[len(part.log.place), 1] for part in self.parts]))
        return self.network.subsystems[0].horizon or max(int(rows / parts / HORIZONS), 1)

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
    first, *others = network.subsystems
    if not others:
        return _own_part(first)
    return ModelPart(
        network.subsystems, network.inputs, BankLog(network.design_data, first.operating_point == FIT)
    )
