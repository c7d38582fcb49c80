"""The agents' fit of a network, for any one structure."""

import json
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np

from h2synth._arrays import Array
from h2synth.agents.host import host_of
from h2synth.agents.messenger import Listener, Messenger
from h2synth.agents.poll import Poll
from h2synth.errors import CertificateError, InputError, UnboundedUncertaintyError, located
from h2synth.fitting.correlation import Correlation, correlation_of
from h2synth.fitting.disturbances import FirstOrder, covering, likeliest
from h2synth.fitting.estimate import (
    Estimate,
    Risk,
    design_log,
    estimate,
    require_enough_steps,
    require_movement,
)
from h2synth.fitting.realization import realize
from h2synth.fitting.service import autocovariance, noise_spectrum
from h2synth.fitting.structures import LADDER, Candidate, candidates, extremes, stated_lags
from h2synth.fitting.views import Forgotten, forgetting
from h2synth.identification.confidence import ConfidenceSet, weakest
from h2synth.identification.filters import on_grid, spectral_factor
from h2synth.identification.log import Log
from h2synth.identification.memory import Memory, Structure
from h2synth.limits import LAGS
from h2synth.subsystems.interface import Subsystem
from h2synth.subsystems.network import Network
from h2synth.subsystems.outputs import AUTO, OutputSubsystem

# A load also reaches the followers that its input acts on. To take its effects there and at home as
# independent, each is scaled up by the inverse of its share; this is the share at home.
HOME_SHARE = 2 / 3
# The certificates of version 0.2.0 are about measured disturbances whose poles were kept within these.
RELEASED_POLES = (0.0, 0.995)


def needs_fitting(network: Network) -> bool:
    return host_of(network).anywhere(any(subsystem._needs_fitting for subsystem in network))


def confidence_of(network: Network) -> ConfidenceSet | None:
    """Return what can be said of all of a network's confidence sets together."""
    return weakest([subsystem.noise for subsystem in network])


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
        self.network = network = forgetting(network, forgotten)
        self.messenger = Messenger(network._graph, host_of(network), listener)
        self.poll = Poll(self.messenger, [subsystem.name for subsystem in network])

    @cached_property
    def driven(self) -> dict[str, list[str]]:
        """For each agent, the followers that list its inputs."""
        peers = self.messenger.graph.peers
        heard = self.messenger.swap(
            "layout",
            {
                (s.name, j): np.array([float(j in s.neighbor_inputs)])
                for s in self.network
                for j in peers[s.name]
            },
        )
        return {s.name: [j for j in peers[s.name] if heard[s.name, j][0]] for s in self.network}

    def tell(self, news: Mapping[str, Any]) -> dict[tuple[str, str], Any]:
        """Let each agent tell its peers some names or sizes. Returns what each has heard from each."""
        outbox = {
            (name, j): np.frombuffer(json.dumps(own).encode(), np.uint8)
            for name, own in news.items()
            for j in self.messenger.graph.peers[name]
        }
        heard = self.messenger.swap("layout", outbox)
        return {port: json.loads(text.tobytes()) for port, text in heard.items()}

    @cached_property
    def layouts(self) -> dict[tuple[str, str], dict[str, Any]]:
        """What each agent has heard from each peer: the names of its signals, and the size of its loads."""
        news = {}
        for s in self.network:
            share = (1 - HOME_SHARE) / max(len(self.driven[s.name]), 1)
            news[s.name] = {"names": _names(s), "load": {u: size / share**0.5 for u, size in s.load.items()}}
        return self.tell(news)

    @cached_property
    def correlation(self) -> Correlation:
        return correlation_of(self.network, self.poll)

    @cached_property
    def rests_on_outputs(self) -> bool:
        """Whether every subsystem has outputs and a confidence set, and so no model but the data's."""
        suited = (isinstance(s, OutputSubsystem) and isinstance(s.noise, ConfidenceSet) for s in self.network)
        return not self.messenger.host.anywhere(not all(suited))

    @cached_property
    def covers_correlation(self) -> bool:
        """Whether the certificate does. With states and a stated bound, the user says what the noise is.

        A network that rests on outputs leaves it to the draws from its richest model.
        """
        from_log = (
            s.disturbances or isinstance(s, OutputSubsystem) or isinstance(s.noise, ConfidenceSet)
            for s in self.network
        )
        return self.messenger.host.anywhere(any(from_log)) and not self.rests_on_outputs

    def loads(self, subsystem: Subsystem) -> Array:
        """Return the size of the load at each of a subsystem's signals."""
        s, layouts = subsystem, self.layouts
        sizes = {u: size / (HOME_SHARE**0.5 if self.driven[s.name] else 1) for u, size in s.load.items()}
        for j in s.neighbor_inputs:
            sizes |= layouts[s.name, j]["load"]
        return np.array([sizes.get(signal, 0.0) for signal in s._signals])

    def require_suitable(self) -> None:
        """Refuse a network that no structure can suit."""
        for s in self.network:
            with located(s._place):
                if (log := design_log(s)) is not None and s._needs_fitting:
                    if lags := stated_lags(s):
                        least = 1 if lags == AUTO else int(lags)
                        require_enough_steps(s, log, least, least * len(s._signals))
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

    def fit(self, candidate: Candidate, longer: int = 1) -> Fit:
        """Fit a candidate. If it leaves any agent's plants unbounded, every agent raises that error."""
        estimates = self._estimates(candidate, longer)
        spans = [max(lags - 1, len(C) - 1) * (lags > 0) for lags, C in zip(candidate.lags, candidate.filters)]
        depths = extremes(self.poll, spans)[1]
        structures = {
            s.name: Structure(
                Memory(s.name, *_names(s), depth, colour), lags, C, candidate.direct or not lags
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

    def refit(self, structures: Mapping[str, Structure], variant: str = "") -> Fit:
        """Fit structures from a result, after checking that a design could have chosen them."""
        own = {name: attrs.evolve(one, covered=True) for name, one in structures.items()}
        return self._covered(*self.estimated(own), variant)

    def refit_as_released(self, structures: Mapping[str, Structure]) -> Fit:
        """Do the same with the noise in service of version 0.2.0, which its certificates are about."""
        own, estimates = self.estimated(structures)
        for s in self.network:
            if isinstance(s, OutputSubsystem) and not isinstance(s.noise, ConfidenceSet):
                regression = estimates[s.name].regression
                assert regression is not None
                estimates[s.name] = attrs.evolve(estimates[s.name], root=regression.fit.residual_root())
        return self.realized(own, estimates, partial(likeliest, poles=RELEASED_POLES))

    def estimated(
        self, structures: Mapping[str, Structure]
    ) -> tuple[dict[str, Structure], dict[str, Estimate]]:
        """Return the structures of the agents here, and their estimates."""
        self.require_admissible(structures)
        own = {s.name: structures[s.name] for s in self.network}
        return own, {s.name: self._estimate(s, *_choices(own[s.name])) for s in self.network}

    def require_admissible(self, structures: Mapping[str, Structure]) -> None:
        for s in self.network:
            one, stated = structures[s.name], stated_lags(s)
            memory, C = one.memory, np.array(one.noise_filter)
            shapes = {
                (other.memory.depth, other.memory.filter) for other in map(structures.__getitem__, s._columns)
            }
            if (
                one.lags not in (LADDER if stated == AUTO else [stated])
                or memory != Memory(s.name, *_names(s), memory.depth, memory.filter)
                or len(shapes) > 1
                or one.lags > memory.depth + 1
                or not np.allclose(on_grid(C), np.trim_zeros(C, "b"), rtol=0, atol=1e-9)
                or (one.lags and not isinstance(s.noise, ConfidenceSet) and len(C) > 1)
                or not (one.direct or (one.lags and isinstance(s.noise, ConfidenceSet)))
            ):
                raise CertificateError(
                    f"{s._place}: its lags, filter or signals are not those of this problem"
                )

    def _estimates(self, candidate: Candidate, longer: int) -> dict[str, Estimate]:
        estimates, failure = {}, None
        try:
            for s, lags, C in zip(self.network, candidate.lags, candidate.filters):
                estimates[s.name] = self._estimate(s, lags, C, candidate.direct, longer)
        except UnboundedUncertaintyError as error:
            failure = error
        if self.messenger.host.anywhere(failure is not None):
            raise failure or UnboundedUncertaintyError("")
        return estimates

    def _estimate(self, subsystem: Subsystem, lags: int, C: Array, direct: bool, longer: int = 1) -> Estimate:
        s, risk = subsystem, 0.0
        if isinstance(s.noise, ConfidenceSet):
            choices = (len(LADDER) if stated_lags(s) == AUTO else 1) * (
                2 if lags and s.neighbor_inputs else 1
            )
            risk = (1 - s.noise.probability) / len(self.messenger.graph.neighbors) / choices
        with located(s._place):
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
        model: Callable[[Log, int], FirstOrder],
        factor: float = 1.0,
        variant: str = "",
    ) -> Fit:
        """``model`` gives that of a measured disturbance. It and the noise are ``factor`` times as large."""
        subsystems, layouts = [], self.layouts
        for s in self.network:
            shape = structures[s.name].memory.depth, structures[s.name].memory.filter
            neighbors = {
                j: Memory(j, *list[Any]([*layouts[s.name, j]["names"], *shape])) for j in s.neighbors
            }
            log, own = design_log(s), estimates[s.name]
            models = [model(log, s._signals.index(w)) for w in s.disturbances] if log else []
            weather = [FirstOrder(pole, factor * push) for pole, push in models]
            louder = own if factor == 1 else attrs.evolve(own, root=factor * own.root)
            with located(s._place):
                subsystems.append(
                    realize(s, louder, structures[s.name], neighbors, self.loads(s), weather, variant)
                )
        return Fit(attrs.evolve(self.network, subsystems=subsystems), structures, estimates)


def _names(subsystem: Subsystem) -> tuple[Any, Any, Any, Any]:
    return subsystem.states, subsystem.disturbances, subsystem.inputs, tuple(subsystem.integral)


def _choices(structure: Structure) -> tuple[int, Array, bool]:
    return structure.lags, np.array(structure.noise_filter), structure.direct
