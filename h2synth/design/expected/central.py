"""Candidates from one model of the whole network: ever more cautious LQG, with a pattern if need be."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial

import attrs
import numpy as np

from h2synth.controllers.controller import Controller
from h2synth.controllers.filter_bank import Bank, bank_dynamics, bank_states
from h2synth.controllers.gains import Gain
from h2synth.controllers.links import first_heard, with_lags
from h2synth.core.arrays import Array
from h2synth.core.linalg import block_diagonal
from h2synth.design.expected.detuning import DETUNINGS, Detuning
from h2synth.design.expected.lqg import Regulator
from h2synth.design.expected.roll_off import RollOff
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.multiscale.network import CONTROLLER
from h2synth.model.specifications import Specifications, rms_limits
from h2synth.solvers.sparse_regulator import sparse_regulator
from h2synth.validation.draws import JointDraws

# A pattern is first tried on a small bank, with so many detunings.
FEW_DETUNINGS = 2
# For a decay rate, the nominal poles are placed at these shares of the way from a lower radius up to it.
DECAY_SHARES = (0.8, 0.4)
# For limits on the inputs, the inputs of a few draws are held to these shares of them.
RMS_SHARES, REWEIGHTINGS, FEW_DRAWS = (0.9, 0.7, 0.5), 12, 8


def has_pattern(model: MultiscaleModel, seen: Mapping[str, Collection[str]]) -> bool:
    return bool(model.network.link_delay) or any(
        len(seen[s.name]) < len(model.network) for s in model.network if s.inputs
    )


def central_candidates(
    model: MultiscaleModel, draws: JointDraws, seen: Mapping[str, Collection[str]], wanted: Specifications
) -> Iterator[Controller]:
    """``seen`` has, for each subsystem, those whose signals it may read."""
    is_sparse, roll_off = has_pattern(model, seen), RollOff(model)
    banks = [model.small_bank] if is_sparse and not wanted.decay else []
    for bank in dict.fromkeys([*banks, model.design_bank]):
        detunings = DETUNINGS[:FEW_DETUNINGS] if bank in banks and bank != draws.own.bank else DETUNINGS
        yield from _on_bank(
            model,
            draws,
            with_lags(bank, model.network.link_delay),
            detunings,
            seen if is_sparse else None,
            wanted,
            roll_off,
        )


def _on_bank(
    model: MultiscaleModel,
    draws: JointDraws,
    bank: Bank,
    detunings: Sequence[Detuning],
    seen: Mapping[str, Collection[str]] | None,
    wanted: Specifications,
    roll_off: RollOff,
) -> Iterator[Controller]:
    (posterior,) = model.posteriors(bank)
    regulator_with = partial(
        Regulator, model, bank, draws.own.mean if bank == draws.own.bank else posterior.mean, posterior.root
    )
    regulator = regulator_with({})
    discounts = [1.0]
    if wanted.decay:
        lowest = max(bank.poles.max(), 3 * wanted.decay - 2, wanted.decay / 2)
        discounts = [1 / (lowest + share * (wanted.decay - lowest)) for share in DECAY_SHARES]
    if (plain := regulator.solve(regulator.weight(), discounts[0])) is None:
        return

    def designed(effort: Array | float, penalty: Array, discount: float) -> Controller | None:
        notches = {u: roll_off.notches(u) for u in roll_off.weights}
        own = regulator_with(notches) if notches else regulator
        roots = [roll_off.root(u, one) * own.units[own.sources.index(u)] for u, one in notches.items()]
        weight = own.weight(effort, block_diagonal([penalty, *(root.T @ root for root in roots)]))
        if (solved := own.solve(weight, discount)) is None:
            return None
        if seen is None:
            # A Kalman filter for the loads has poles of its own, which no discount moves.
            return own.controller(solved[0], filtered=not wanted.decay)
        K = _with_pattern(own, weight, discount, _pattern(own, seen), solved[0])
        return None if K is None else _with_own_disturbances(own, own.controller(K, filtered=False))

    limits, few = (
        rms_limits(wanted, regulator.part.inputs),
        attrs.evolve(draws.own, draws=draws.own.draws[:FEW_DRAWS], roots=draws.own.roots[:FEW_DRAWS]),
    )
    for detuning in detunings:
        penalty = detuning.weight * regulator.uncertainty_penalty(
            posterior.spread, plain[1], detuning.persistent
        )
        for discount in discounts:
            effort = np.full(len(regulator.part.inputs), detuning.effort)
            controller = roll_off.applied(partial(designed, effort, penalty, discount))
            for share in RMS_SHARES if limits else RMS_SHARES[:1]:
                for _ in range(REWEIGHTINGS if limits else 0):
                    if (
                        controller is None
                        or (trial := JointDraws(model, [few], True).trial(controller)).unstable
                    ):
                        break
                    sizes = dict(zip(trial.signals, trial.bounds(0)[0][1:]))
                    excess = np.array(
                        [sizes[u] / share / limits.get(u, np.inf) for u in regulator.part.inputs]
                    )
                    if excess.max() <= 1:
                        break
                    effort = effort * np.where(excess > 1, np.minimum(1.03 * excess, 10) ** 3, 1)
                    controller = designed(effort, penalty, discount)
                if controller is not None:
                    yield controller


def _pattern(regulator: Regulator, seen: Mapping[str, Collection[str]]) -> Array:
    network, rows, delay = regulator.model.network, [], regulator.model.network.link_delay
    heard = {
        x
        for signal, own in regulator.banks.items()
        for x in own[first_heard(delay, signal in network.inputs) :]
    }
    for s in network:
        own = {*s.disturbances, *s.states, *s.inputs}
        signals = own | {x for j in seen[s.name] for x in (*network[j].states, *network[j].inputs)}
        sources = zip(regulator.states, regulator.sources)
        rows += [[x in (signals if not delay or state in heard else own) for state, x in sources]] * len(
            s.inputs
        )
    return np.array(rows)


def _with_pattern(
    regulator: Regulator, weight: Array, discount: float, pattern: Array, start: Array
) -> Array | None:
    """The controller's banks hold its commands, and further states hold what the loads add to the plant's."""
    n, hidden, (A, C, B) = len(regulator.states), len(regulator.hidden), regulator.load_model
    p, widen = len(C), np.delete(np.eye(len(weight) + hidden), np.s_[n : n + hidden], axis=0)
    system = np.pad(regulator.system @ widen, ((0, hidden), (0, 0)))
    system[:p, n : n + hidden], system[n:, n : n + hidden] = C @ A, A
    loads = np.vstack([C @ B, np.zeros((n - p, B.shape[1])), B])
    source = loads @ loads.T
    source[:p, :p] += regulator.root @ regulator.root.T
    for k, (_, push) in enumerate(regulator.part.disturbances.values(), p):
        source[k, k] = (push / regulator.units[k]) ** 2
    grown = (0, 0), (0, hidden)
    K = sparse_regulator(
        discount * system, widen.T @ weight @ widen, source, np.pad(pattern, grown), np.pad(start, grown)
    )
    return None if K is None else K[:, :n]


def _with_own_disturbances(regulator: Regulator, controller: Controller) -> Controller:
    """Let each subsystem filter the disturbances itself, since their first reader may be no neighbour."""
    gains, dynamics = dict(controller.gains), dict(controller.dynamics)
    for name, memory in controller.memories.items():
        renamed: dict[str, str] = {}
        for w, own in zip(memory.disturbances, memory.states[len(memory.outputs) :]):
            if (shared := regulator.keeper[w].present(w)) != own:
                levels = bank_states(own, len(regulator.banks[w]), CONTROLLER)
                renamed |= zip((shared, *regulator.banks[w]), (own, *levels))
                dynamics[name] = dynamics[name].joined(bank_dynamics(regulator.bank, levels, own))
        gains[name] = Gain(memory.inputs, [renamed.get(x, x) for x in gains[name].states], gains[name].K)
    return Controller.of(gains, controller.memories, dynamics)
