"""A model on a filter bank, and any controller's states, written as ordinary subsystems.

The plant's bank sees each input with its load, and no gain reads that bank. So a load is exact.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from h2synth.controllers.controller import Dynamics, Memory, sum_state
from h2synth.controllers.filter_bank import Bank, bank_states
from h2synth.core.arrays import Array
from h2synth.core.immutable import remembered
from h2synth.core.linalg import nonzero, selection
from h2synth.identification.armax.realization import integral_weights
from h2synth.identification.fitting import Fit, Fitting
from h2synth.identification.multiscale.models import ModelPart, MultiscaleModel
from h2synth.identification.multiscale.sets import BankSet
from h2synth.identification.predictors import LocalPredictor
from h2synth.model.consistent_plants import ConsistentPlants
from h2synth.model.kinds import fitted_subsystem
from h2synth.model.lft import LFT
from h2synth.model.network import Network
from h2synth.model.sectors import load_state
from h2synth.model.subsystem import Subsystem
from h2synth.sets.quadratic import EnergyBound

PLANT, CONTROLLER = "plant", "bank"
SIZING_DOUBLINGS = 6


@attrs.frozen
class Layout:
    """The names of a subsystem's states in the plant, which its neighbours can work out too."""

    memory: Memory
    loaded: tuple[str, ...]
    # The outputs whose next values it gives, and the signals whose banks it keeps.
    outputs: tuple[str, ...]
    banked: tuple[str, ...]
    bank: Bank
    # The order of each frequency weight.
    filters: Mapping[str, int]

    def present(self, signal: str) -> str:
        """Return the state that holds a signal, or the input itself."""
        return f"{signal}[{self.memory.name}]" if signal in self.memory.disturbances else signal

    def levels(self, signal: str, whose: str = PLANT) -> list[str]:
        return bank_states(self.present(signal), self.bank.depth(signal in self.memory.inputs), whose)

    def weighed(self, signal: str) -> list[str]:
        return bank_states(signal, self.filters[signal], "weight")

    @property
    def sources(self) -> dict[str, str]:
        """The signal from which each state takes its unit."""
        sources = {state: x for x in self.banked for state in self.levels(x)}
        sources |= {state: x for x in self.filters for state in self.weighed(x)}
        sources |= {load_state(u): u for u in self.loaded} | {sum_state(y): y for y in self.memory.integral}
        return sources | {self.present(w): w for w in self.memory.disturbances}

    @property
    def states(self) -> tuple[str, ...]:
        own = self.memory.states[len(self.memory.outputs) :]
        chains = *map(self.levels, self.banked), *map(self.weighed, self.filters)
        return (*self.outputs, *own, *map(load_state, self.loaded), *itertools.chain(*chains))


def layouts(model: MultiscaleModel, bank: Bank) -> dict[str, dict[str, Layout]]:
    """Return, for each subsystem, its own layout and those of the subsystems that it reads."""
    if not model.joint:
        heard, found = model.fitting.layouts, {}
        for s in model.network:
            own = model.memories[s.name]
            found[s.name] = {s.name: Layout(own, _loaded(s), own.outputs, own.signals, bank, _orders(s))}
            for j in s.neighbors:
                own, news = Memory.of(j, heard[s.name, j]["names"]), heard[s.name, j]
                found[s.name][j] = Layout(
                    own, tuple(news["load"]), own.outputs, own.signals, bank, news["filters"]
                )
        return found
    (part,), each, taken = model.parts, {}, set[str]()
    for s in model.network:
        banked = tuple(x for x in model.memories[s.name].signals if x not in taken)
        outputs = part.outputs if s is part.first_member else ()
        each[s.name] = Layout(model.memories[s.name], _loaded(s), outputs, banked, bank, _orders(s))
        taken.update(banked)
    return {name: {name: layout} | each for name, layout in each.items()}


def _loaded(s: Subsystem) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*s.load, *(u for u in s.inputs if u in s.sectors)]))


def _orders(s: Subsystem) -> dict[str, int]:
    return {x: weight.size for x, weight in s.frequency_weights.items()}


def keepers(near: Mapping[str, Layout]) -> dict[str, Layout]:
    """Return the layout that keeps each signal's bank. A subsystem's own comes first."""
    return {x: layout for layout in reversed(list(near.values())) for x in layout.banked}


def plant_network(model: MultiscaleModel, sets: Sequence[BankSet]) -> Network:
    """Return the plants of one set for each part, with their loads, disturbances and integrators."""
    known = {bank: layouts(model, bank) for bank in {plants.bank for plants in sets}}
    subsystems = [
        _plant(s, part, plants, known[plants.bank][s.name], model.joint)
        for part, plants in zip(model.parts, sets)
        for s in part.members
    ]
    return attrs.evolve(model.network, subsystems=subsystems)


def _plant(
    s: Subsystem, part: ModelPart, plants: BankSet, near: Mapping[str, Layout], joint: bool
) -> Subsystem:
    own, bank, keeper = near[s.name], plants.bank, keepers(near)
    neighbors = {j: layout.states for j, layout in near.items() if j != s.name}
    acting = {j: near[j].memory.inputs for j in neighbors} if joint else dict(s.neighbor_inputs)
    states = (*own.states, *(x for names in neighbors.values() for x in names))
    columns = [*states, *s.inputs, *(u for names in acting.values() for u in names)]
    pick = dict(zip(columns, np.eye(len(columns))))

    def filtered(signal: str) -> Array:
        """Return the rows of a signal's bank one step on, with zeros for the levels that it lacks."""
        layout = keeper[signal]
        levels, felt = layout.levels(signal), pick[layout.present(signal)] + pick.get(load_state(signal), 0)
        rows = bank.rows(len(levels)) @ [*map(pick.__getitem__, levels), felt]
        return np.pad(rows, ((0, bank.size - len(levels)), (0, 0)))

    n, count, spread = len(own.outputs), len(own.states), dict(zip(part.signals, part.log.sizes))
    regressors = np.stack(list(map(filtered, part.signals if n else s.states)), 1)
    regressors = regressors.reshape(-1, len(columns))
    shaped = [
        weight.system @ [*map(pick.__getitem__, own.weighed(x)), pick[x]]
        for x, weight in s.frequency_weights.items()
    ]
    rows = [
        *(plants.known @ regressors if n else ()),
        *(part.disturbances[w][0] * pick[own.present(w)] for w in s.disturbances),
        *(pick[sum_state(y)] + pick[y] for y in s.integral),
        *np.zeros((len(own.loaded), len(columns))),
        *(row for x in own.banked for row in filtered(x)[: len(own.levels(x))]),
        *(row for system in shaped for row in system[:-1]),
    ]
    driven = {own.present(w): part.disturbances[w][1] for w in s.disturbances}
    driven |= {load_state(u): size for u, size in s.load.items()}
    B_d = np.zeros((count, max(n + len(driven), 1)))
    B_d[:n, :n] = plants.root[:n, :n]
    B_d[list(map(own.states.index, driven)), n + np.arange(len(driven))] = list(driven.values())
    names = [*(f"{y}[noise]" for y in own.outputs), *s.disturbances, *map(load_state, s.load)]
    evidence = plants.evidence if n else None
    z = regressors[: None if n else 0] if plants.span is None or not n else plants.span @ regressors
    named = {state: x for layout in near.values() for state, x in layout.sources.items()}
    lft = LFT.from_rows(len(states), np.array(rows), np.eye(count, n), z)
    sizes = np.array([spread.get(named.get(name, name), 1.0) for name in columns])
    weighed = np.array([pick[x] for x in (*s.neighborhood, *s.inputs)])
    sums = [weight**0.5 * pick[sum_state(y)] for y, weight in integral_weights(s).items()]
    output = np.vstack(
        [s.performance_map[:, : len(weighed)] @ weighed, *sums, *(system[-1] for system in shaped)]
    )
    noise = EnergyBound(1.0) if evidence else None
    return fitted_subsystem(
        s,
        own.states,
        ConsistentPlants(lft, evidence and evidence.padded(sizes[n:count]), noise, None),
        output,
        neighbors=neighbors,
        neighbor_inputs=acting,
        B_d=B_d,
        channels=names if s.disturbances else None,
        signal_spreads=sizes,
    )


def with_dynamics(
    network: Network, dynamics: Mapping[str, Dynamics], fitting: Fitting | None = None
) -> Network:
    """Add a controller's states as known rows. With a ``fitting``, the agents learn their names by message.

    If some row reads beyond its neighbourhood, which only one process can arrange, the graph grows.
    """
    added = {s.name: dynamics[s.name].states if s.name in dynamics else () for s in network}
    heard = {} if fitting is None else fitting.messenger.tell_names(added)

    def is_local(s: Subsystem) -> bool:
        near = (*s.signal_names, *added[s.name], *(x for j in s.neighbors for x in heard[s.name, j]))
        return s.name not in dynamics or {*dynamics[s.name].columns} <= {*near}

    by_message, subsystems = fitting is not None and all(map(is_local, network)), []
    for s in network:
        if by_message:
            near, acting = {j: (*x, *heard[s.name, j]) for j, x in s.neighbors.items()}, s.neighbor_inputs
        else:
            read = set(dynamics[s.name].columns if s.name in dynamics else ())
            others = [(t, (*t.states, *added[t.name])) for t in network if t is not s]
            acting = {
                t.name: t.inputs for t, _ in others if t.name in s.neighbor_inputs or read & {*t.inputs}
            }
            near = {t.name: x for t, x in others if t.name in {*s.neighbors, *acting} or read.intersection(x)}
        subsystems.append(_extended(s, dynamics.get(s.name), near, acting))
    return attrs.evolve(network, subsystems=subsystems)


def _extended(s: Subsystem, own: Dynamics | None, neighbors: Mapping[str, Any], acting: Any) -> Subsystem:
    own = own or Dynamics((), (), [])
    states = (*s.states, *own.states, *(x for names in neighbors.values() for x in names))
    columns = [*states, *s.inputs, *(u for j in neighbors for u in acting.get(j, ()))]
    widen = selection(s.signal_names, columns)
    plants = s.consistent_plants
    grown = ((0, len(own.states)), (0, 0))
    known = np.vstack([plants.lft.known_part @ widen, own.rows @ selection(own.columns, columns)])
    sizes = s.signal_spreads @ widen
    mine = slice(len(s.states), len(known))
    sizes[mine] = _typical_sizes(known[mine, mine], known[mine] * sizes)
    sizes, output = nonzero(sizes), s.performance_map @ widen
    evidence = plants.evidence and plants.evidence.padded(sizes[len(s.states) : len(known)])
    B_w, z = np.pad(plants.lft.B_w, grown), plants.lft.uncertain_input @ widen
    return fitted_subsystem(
        s,
        states[: len(known)],
        attrs.evolve(
            plants, lft=LFT.from_rows(len(states), known, B_w, z, plants.lft.pattern), evidence=evidence
        ),
        output,
        neighbors=neighbors,
        neighbor_inputs=acting,
        B_d=np.pad(s.B_d, grown),
        channels=s.channels,
        signal_spreads=sizes,
    )


def closed_fit(
    model: MultiscaleModel,
    structures: Mapping[str, Any],
    dynamics: Mapping[str, Dynamics],
    sets: Sequence[BankSet],
) -> Fit:
    """Return the network that a certificate is about."""
    network = plant_network(model, sets)
    return Fit(
        with_dynamics(network, dynamics, None if model.joint else model.fitting), structures, {}, dynamics
    )


def known_plant(predictors: Sequence[LocalPredictor], draw: int | None = None) -> list[BankSet]:
    """Return the sets that hold just the nominal plant, or just one of the draws."""
    return [
        BankSet(one.bank, one.mean if draw is None else one.draws[draw], one.root, span=one.mean[:0])
        for one in predictors
    ]


@remembered
def mean_plant(model: MultiscaleModel) -> Network:
    """Return the nominal plant, with the regressors as the input of its uncertainty."""
    return plant_network(model, [BankSet(one.bank, one.mean, one.root) for one in model.predictors])


def drawn_network(model: MultiscaleModel, dynamics: Mapping[str, Dynamics], draw: int, new: bool) -> Network:
    """Return one of the design's draws, or of the test's ``new`` ones, with a controller's states."""
    plant = plant_network(model, known_plant(model.tested if new else model.predictors, draw))
    return with_dynamics(plant, dynamics)


def nominal_fit(model: MultiscaleModel, dynamics: Mapping[str, Dynamics]) -> Fit:
    """Return the nominal plant with a controller's states, for a result that has no proof."""
    return closed_fit(model, model.structures(), dynamics, known_plant(model.predictors))


def _typical_sizes(A: Array, B: Array) -> Array:
    """Return the spread that white signals give some states, at first if those are slow or unstable."""
    covariance = B @ B.T
    for _ in range(SIZING_DOUBLINGS):
        if np.abs(A).max(initial=0.0) < 1e6:
            covariance, A = covariance + A @ covariance @ A.T, A @ A
    return np.sqrt(np.abs(np.diag(covariance)))
