"""Standing in for a method after a change, and doing so on the model with many time scales."""

from typing import Any

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.controllers.filter_bank import Bank, TunedBank
from h2synth.controllers.gains import Gain
from h2synth.controllers.links import with_lags
from h2synth.design.expected.agents import controller_banks
from h2synth.design.expected.route import expected_design
from h2synth.design.method import SynthesisMethod, Traits
from h2synth.design.methods.distributed import AgentMethod
from h2synth.design.methods.pid import PID
from h2synth.design.methods.today import Today
from h2synth.design.pairs import Pair
from h2synth.design.pipeline import Options
from h2synth.design.proposal import Proposal
from h2synth.design.results.result import Result
from h2synth.identification.equations.models import EquationModel
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.model.fingerprint import fingerprint
from h2synth.model.network import Network

SHARED = (*Options._fields, "lmi_variation")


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

    def __getattr__(self, name: str) -> Any:
        """Its solver and its other options are the method's."""
        return getattr(self.method, name) if name in SHARED else object.__getattribute__(self, name)

    @property
    def overridden_hooks(self) -> tuple[str, ...]:
        return self.method.overridden_hooks


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class Renewal(Successor):
    """First only the agents next to a change compute. If that cannot be certified, all do."""

    def estimators_for(self, network: Network) -> list[Pair]:
        return self.method.estimators_for(network)

    def _design(self, network: Network) -> Proposal:
        if (
            isinstance(model := network.model, MultiscaleModel)
            and not model.joint
            and not isinstance(network.paired, PID | Today)
            and (kept := self._kept(model))
        ):
            proposal = expected_design(model, {}, self.specifications, self.solver, kept)
            if proposal.gains is not None or model.anywhere(proposal.solution.interrupted):
                return attrs.evolve(proposal, changed=tuple(s.name for s in network if s.name not in kept[1]))
        return attrs.evolve(self.method._design(network), changed=tuple(network.by_name))

    def _kept(self, model: MultiscaleModel) -> tuple[Bank, dict[str, Gain]] | None:
        """Return the old controller's bank, and the gains of the agents here that are far from any change."""
        previous, graph = self.previous, model.network.graph
        if previous.pid or previous.dt != model.network.dt:
            return None
        touched = [
            s.name for s in model.network if previous.fingerprints.get(s.name, [""])[0] != fingerprint(s)
        ]
        region = graph.around(model.fitting.messenger.host.spread(dict.fromkeys(touched)), 1)
        far = [s.name for s in model.network if s.name not in region]
        # Equations can be written on the old controller's bank, whichever that is.
        tuned = {
            one.bank
            for one in previous.structures.values()
            if isinstance(getattr(one, "bank", None), TunedBank)
        }
        own = [*(tuned if isinstance(model, EquationModel) else ()), model.design_bank]
        for bank in [*own, *model.order_selection.banks]:
            bank = with_lags(bank, model.network.link_delay)
            banks, old = controller_banks(model, bank), previous.dynamics
            same = (name in old and np.array_equal(old[name].rows, banks[name].rows) for name in far)
            if not model.anywhere(not all(same)):
                gains = {name: previous.offered_gains[name] for name in far}
                return (bank, gains) if model.anywhere(bool(far)) else None
        return None
