"""The agents' fit of a network, for any one structure."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from h2synth.agents.messenger import Listener, Poll
from h2synth.controllers.controller import Memory, signal_lists
from h2synth.core.arrays import Array
from h2synth.core.errors import (
    CertificateError,
    InputError,
    UnboundedUncertaintyError,
    located,
)
from h2synth.core.limits import LAGS
from h2synth.data.dataset import Dataset
from h2synth.identification.armax.estimate import (
    Estimate,
    Risk,
    estimate,
    require_enough_steps,
    require_movement,
)
from h2synth.identification.armax.noise_filter import WHITE, on_grid, spectral_factor
from h2synth.identification.armax.realization import autocovariance, noise_spectrum, realize
from h2synth.identification.armax.structures import ORDERS, Candidate, Structure, candidates, extremes
from h2synth.identification.correlation import Correlation, correlation_of
from h2synth.identification.disturbances import FirstOrder, covering
from h2synth.model.forgetting import Forgotten, forgetting
from h2synth.model.kinds import AUTO, OutputSubsystem
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem
from h2synth.sets.confidence import ConfidenceSet

# A load also reaches the followers that its input acts on. To take its effects there and at home as
# independent, each is scaled up by the inverse of its share; this is the share at home.
HOME_SHARE = 2 / 3
# For each subsystem, the agents set aside so many shares of the risk for those that may join.
SPARE_PLACES = 0.25


@attrs.frozen(eq=False)
class Fit:
    """A network of ordinary subsystems, with what each was made from."""

    network: Network
    structures: Mapping[str, Any] = attrs.field(factory=dict)
    # Empty for a model on a filter bank.
    estimates: Mapping[str, Estimate] = attrs.field(factory=dict)
    # The states that a controller keeps beside its memories, which the network includes.
    dynamics: Mapping[str, Any] = attrs.field(factory=dict)


class Fitting:
    """What the agents know before any structure is chosen: their own logs, and their neighbours' names."""

    def __init__(
        self, network: Network, forgotten: Forgotten = "nothing", listener: Listener | None = None
    ) -> None:
        self.stated, self.forgotten = network, forgotten
        self.network = network = forgetting(network, forgotten)
        self.messenger = network.messenger(listener)
        self.poll = Poll(self.messenger, [subsystem.name for subsystem in network])

    @cached_property
    def driven(self) -> dict[str, list[str]]:
        """For each agent, the followers that list its inputs."""
        return self.messenger.readers({s.name: s.neighbor_inputs for s in self.network})

    @cached_property
    def layouts(self) -> dict[tuple[str, str], dict[str, Any]]:
        """What each agent has heard from each peer: its signals' names, its loads and its weights' orders."""
        news = {}
        for s in self.network:
            share = (1 - HOME_SHARE) / max(len(self.driven[s.name]), 1)
            news[s.name] = {
                "names": signal_lists(s),
                "load": {u: size / share**0.5 for u, size in s.load.items()},
                "filters": {x: weight.size for x, weight in s.frequency_weights.items()},
            }
        return self.messenger.tell_names(news)

    @cached_property
    def correlation(self) -> Correlation:
        return correlation_of(self.network, self.poll)

    @cached_property
    def rests_on_outputs(self) -> bool:
        """Whether every subsystem has outputs and a confidence set, and so no model but the data's."""
        suited = (isinstance(s, OutputSubsystem) and isinstance(s.noise, ConfidenceSet) for s in self.network)
        return not self.network.anywhere(not all(suited))

    @cached_property
    def covers_correlation(self) -> bool:
        """Whether the certificate does. With states and a stated bound, the user says what the noise is.

        A network that rests on outputs leaves it to the draws from its richest model.
        """
        from_log = (
            s.disturbances or isinstance(s, OutputSubsystem) or isinstance(s.noise, ConfidenceSet)
            for s in self.network
        )
        return self.network.anywhere(any(from_log)) and not self.rests_on_outputs

    def loads(self, subsystem: Subsystem) -> Array:
        """Return the size of the load at each of a subsystem's signals."""
        s, layouts = subsystem, self.layouts
        sizes = {u: size / (HOME_SHARE**0.5 if self.driven[s.name] else 1) for u, size in s.load.items()}
        for j in s.neighbor_inputs:
            sizes |= layouts[s.name, j]["load"]
        return np.array([sizes.get(signal, 0.0) for signal in s.signal_names])

    def require_suitable(self) -> None:
        """Refuse a network that no structure can suit."""
        for s in self.network:
            with located(s.mention):
                if (log := s.design_data) is not None and s.needs_fitting:
                    if lags := s.lags:
                        least = 1 if lags == AUTO else int(lags)
                        require_enough_steps(s, log, least, least * len(s.signal_names))
                    require_movement(s, log)
        tracked, inputs = self.poll.totals(
            *np.array([(len(s.integral), len(s.inputs)) for s in self.network]).T
        )
        if (tracked > inputs).any():
            k = int(np.argmax(tracked > inputs))
            raise InputError(
                f"integral lists {tracked[k]:.0f} signals, but {inputs[k]:.0f} inputs can hold only as "
                "many set points. List fewer."
            )

    def candidates(self) -> list[Candidate]:
        """List the structures to try."""
        self.require_suitable()
        return candidates(self.network.subsystems, self.poll)

    def fit(self, candidate: Candidate, longer: int = 1, may_grow: bool = False) -> Fit:
        """Fit a candidate. If it leaves any agent's plants unbounded, every agent raises that error."""
        count = len(self.network.graph)
        places = count + math.ceil(SPARE_PLACES * count) if may_grow and count > 1 else 0
        estimates = self._estimates(candidate, places, longer)
        spans = [max(lags - 1, len(C) - 1) * (lags > 0) for lags, C in zip(candidate.lags, candidate.filters)]
        depths = extremes(self.poll, spans)[1]
        structures = {
            s.name: Structure(
                Memory.of(s.name, signal_lists(s), depth, colour),
                lags,
                C,
                candidate.direct or not lags,
                places=places,
            )
            for s, depth, colour, lags, C in zip(
                self.network,
                depths,
                self._service_filters(candidate, estimates, depths),
                candidate.lags,
                candidate.filters,
            )
        }
        return self._covered(structures, estimates, candidate.label)

    def refit(self, structures: Mapping[str, Structure]) -> Fit:
        """Fit structures from a result, after checking that a design could have chosen them."""
        own = {name: attrs.evolve(one, covered=True) for name, one in structures.items()}
        return self._covered(*self.estimated(own), "")

    def refit_changed(self, old: Mapping[str, Structure], variant: str) -> Fit | None:
        """Keep the structures from before a change, and give a newcomer the like of a peer's.

        Returns None if some agent cannot take its own, or if no share of the risk is left for it.
        """
        graph = self.network.graph
        structures = {
            name: attrs.evolve(one, covered=True, places=one.places or len(old))
            for name, one in old.items()
            if name in graph.neighbors
        }
        while heirs := {j: structures[i] for i in structures for j in graph.peers[i] if j not in structures}:
            structures |= heirs
        if len(structures) < len(graph):
            return None
        structures |= {s.name: _inherited(s, structures[s.name]) for s in self.network if s.name not in old}
        try:
            found = self.estimated(structures)
        except (CertificateError, UnboundedUncertaintyError):
            found = None
        if self.network.anywhere(found is None):
            return None
        return found and self._covered(*found, variant)

    def estimated(
        self, structures: Mapping[str, Structure]
    ) -> tuple[dict[str, Structure], dict[str, Estimate]]:
        """Return the structures of the agents here, and their estimates."""
        self.require_admissible(structures)
        own = {s.name: structures[s.name] for s in self.network}
        return own, {s.name: self._estimate(s, *_choices(own[s.name])) for s in self.network}

    def require_admissible(self, structures: Mapping[str, Structure]) -> None:
        for s in self.network:
            one, stated = structures[s.name], s.lags
            memory, C = one.memory, np.array(one.noise_filter)
            shapes = {
                (other.memory.depth, other.memory.filter)
                for other in map(structures.__getitem__, s.state_columns)
            }
            if 0 < one.places < len(self.network.graph) and isinstance(s.noise, ConfidenceSet):
                raise CertificateError(
                    f"{s.mention}: its confidence set takes more than its share of the risk"
                )
            if (
                one.lags not in (ORDERS if stated == AUTO else [stated])
                or memory != Memory.of(s.name, signal_lists(s), memory.depth, memory.filter)
                or len(shapes) > 1
                or one.lags > memory.depth + 1
                or not np.allclose(on_grid(C), np.trim_zeros(C, "b"), rtol=0, atol=1e-9)
                or (one.lags and not isinstance(s.noise, ConfidenceSet) and len(C) > 1)
                or not (one.direct or (one.lags and isinstance(s.noise, ConfidenceSet)))
            ):
                raise CertificateError(
                    f"{s.mention}: its lags, filter or signals are not those of this problem"
                )

    def _estimates(self, candidate: Candidate, places: int, longer: int) -> dict[str, Estimate]:
        estimates, failure = {}, None
        try:
            for s, lags, C in zip(self.network, candidate.lags, candidate.filters):
                estimates[s.name] = self._estimate(s, lags, C, candidate.direct, places, longer)
        except UnboundedUncertaintyError as error:
            failure, error.subsystem = error, s.name
        if self.network.anywhere(failure is not None):
            raise failure or UnboundedUncertaintyError("")
        return estimates

    def _estimate(
        self, subsystem: Subsystem, lags: int, C: Array, direct: bool, places: int, longer: int = 1
    ) -> Estimate:
        s, risk = subsystem, 0.0
        if isinstance(s.noise, ConfidenceSet):
            choices = (len(ORDERS) if s.lags == AUTO else 1) * (2 if lags and s.neighbor_inputs else 1)
            risk = (1 - s.noise.probability) / (places or len(self.network.graph)) / choices
        with located(s.mention):
            return estimate(s, lags, C, direct, Risk(risk, longer))

    def _service_filters(
        self, candidate: Candidate, estimates: Mapping[str, Estimate], depths: Array
    ) -> list[Array]:
        """With loads, the best filter is that of the noise and the loads together."""
        loads = [self.loads(s) * (lags > 0) for s, lags in zip(self.network, candidate.lags)]
        (loaded,) = self.poll.totals(np.array([load.any() for load in loads]))
        covariances = np.zeros((len(loads), LAGS + 1))
        for row, s, load, lags, any_load in zip(covariances, self.network, loads, candidate.lags, loaded):
            if lags and any_load:
                degree = max(lags, len(estimates[s.name].C)) - 1
                row[: degree + 1] = autocovariance(
                    noise_spectrum(estimates[s.name], load, worst=False), degree
                )
        summed = self.poll.totals(*covariances.T).T
        return [
            spectral_factor(own[: depth + 1]) if any_load else C
            for own, depth, any_load, C in zip(summed, depths, loaded, candidate.filters)
        ]

    def _covered(
        self, structures: Mapping[str, Structure], estimates: Mapping[str, Estimate], variant: str
    ) -> Fit:
        factor = self.correlation.factor if self.covers_correlation else 1.0
        return self.realized(structures, estimates, covering, factor, variant)

    def realized(
        self,
        structures: Mapping[str, Structure],
        estimates: Mapping[str, Estimate],
        model: Callable[[Dataset, int], FirstOrder],
        factor: float = 1.0,
        variant: str = "",
    ) -> Fit:
        """``model`` gives that of a measured disturbance. It and the noise are ``factor`` times as large."""
        subsystems, layouts = [], self.layouts
        for s in self.network:
            shape = structures[s.name].memory.depth, structures[s.name].memory.filter
            neighbors = {j: Memory.of(j, layouts[s.name, j]["names"], *shape) for j in s.neighbors}
            log, own = s.design_data, estimates[s.name]
            models = [model(log, s.signal_names.index(w)) for w in s.disturbances] if log else []
            weather = [FirstOrder(pole, factor * push) for pole, push in models]
            louder = own if factor == 1 else attrs.evolve(own, root=factor * own.root)
            with located(s.mention):
                subsystems.append(
                    realize(s, louder, structures[s.name], neighbors, self.loads(s), weather, variant)
                )
        return Fit(attrs.evolve(self.network, subsystems=subsystems), structures, estimates)


def _choices(structure: Structure) -> tuple[int, Array, bool, int]:
    return structure.lags, np.array(structure.noise_filter), structure.direct, structure.places


def _inherited(s: Subsystem, peers: Structure) -> Structure:
    memory = Memory.of(s.name, signal_lists(s), peers.memory.depth, peers.memory.filter)
    lags = peers.lags if s.lags == AUTO else int(s.lags)
    if lags and isinstance(s.noise, ConfidenceSet):
        return attrs.evolve(peers, memory=memory, lags=lags)
    return Structure(memory, lags, WHITE, places=peers.places)


def sharing_fits(network: Network, listener: Listener | None = None, afresh: bool = False) -> Network:
    """Return a copy on which the estimators of one design find each other's work."""
    return network.attached(fittings={}, listener=listener) if afresh or network.fittings is None else network


def fitting_of(network: Network, forgets: Forgotten = "nothing", keeps_equations: bool = False) -> Fitting:
    if forgets == "nothing" and not keeps_equations and network.has_equations:
        forgets = "equations"
    known = {} if network.fittings is None else network.fittings
    if forgets not in known:
        known[forgets] = Fitting(network, forgets, network.listener)
        known[forgets].require_suitable()
    return known[forgets]
