"""Standing in for a method after a change, and doing so on the model with many time scales."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.controllers.filter_bank import Bank
from h2synth.controllers.gains import Gain
from h2synth.controllers.links import with_lags
from h2synth.design.expected.agents import controller_banks
from h2synth.design.expected.route import expected_design, takes
from h2synth.design.method import SynthesisMethod, Traits
from h2synth.design.methods.distributed import AgentMethod
from h2synth.design.proposal import Proposal
from h2synth.design.results.result import Result
from h2synth.identification.equations.band import EquationStructure
from h2synth.identification.equations.models import EquationModels
from h2synth.identification.fitting import Fit, Fitting
from h2synth.identification.multiscale.models import Models
from h2synth.model.fingerprint import fingerprint
from h2synth.model.network import Network
from h2synth.validation.on_draws import draw_check


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class Successor(SynthesisMethod):
    """Stands in for a method, and starts from its previous result."""

    method: AgentMethod
    previous: Result

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return self.method.traits

    @property
    def solver(self) -> Any:
        return self.method.solver

    @property
    def listener(self) -> Any:
        return self.method.listener

    @property
    def specifications(self) -> Any:
        return self.method.specifications

    @property
    def overridden_hooks(self) -> tuple[str, ...]:
        return self.method.overridden_hooks


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class Renewal(Successor):
    """First only the agents next to a change compute. If that cannot be certified, all do."""

    def _by_agents(self, network: Network) -> bool:
        return self.method._by_agents(network)

    def _fits(self, fitting: Fitting) -> Iterator[Fit]:
        return self.method._fits(fitting)

    def _propose(self, fit: Fit, fitting: Fitting | None) -> Proposal:
        return attrs.evolve(self.method._propose(fit, fitting), changed=tuple(fit.network.by_name))

    def _design(self, network: Network) -> Proposal:
        return attrs.evolve(self.method._design(network), changed=tuple(network.by_name))

    def _on_models(self, fitting: Fitting) -> Proposal | None:
        network = fitting.network
        check = draw_check(fitting, central=not self._by_agents(network))
        local = check and not check.models.joint and takes(check, self.specifications)
        if check and local and (kept := self._kept(check.models)):
            proposal = expected_design(check, {}, self.specifications, self.solver, kept)
            if proposal.gains is not None or check.models.anywhere(proposal.solution.interrupted):
                return attrs.evolve(proposal, changed=tuple(s.name for s in network if s.name not in kept[1]))
        afresh = self.method._on_models(fitting)
        return afresh and attrs.evolve(afresh, changed=tuple(network.by_name))

    def _kept(self, models: Models) -> tuple[Bank, dict[str, Gain]] | None:
        """Return the old controller's bank, and the gains of the agents here that are far from any change."""
        previous, graph = self.previous, models.network.graph
        touched = [
            s.name for s in models.network if previous.fingerprints.get(s.name, [""])[0] != fingerprint(s)
        ]
        region = graph.around(models.fitting.messenger.host.spread(dict.fromkeys(touched)), 1)
        far = [s.name for s in models.network if s.name not in region]
        # Equations can be written on the old controller's bank, whichever that is.
        tuned = {one.bank for one in previous.structures.values() if isinstance(one, EquationStructure)}
        for bank in (
            [*tuned, *models.survey.banks] if isinstance(models, EquationModels) else models.survey.banks
        ):
            bank = with_lags(bank, models.network.link_delay)
            banks, old = controller_banks(models, bank), previous.dynamics
            same = (name in old and np.array_equal(old[name].rows, banks[name].rows) for name in far)
            if not models.anywhere(not all(same)):
                gains = {name: previous.offered_gains[name] for name in far}
                return (bank, gains) if models.anywhere(bool(far)) else None
        return None
