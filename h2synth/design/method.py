"""The interface of synthesis methods."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, final

import attrs
from attrs.setters import NO_OP

from h2synth.controllers.systems import is_system
from h2synth.core.errors import located, require_type
from h2synth.core.extensible import Extensible, is_ours
from h2synth.design import pipeline
from h2synth.design.given_system import certified_system
from h2synth.design.proposal import Proposal
from h2synth.design.results.result import Result
from h2synth.design.retries import DefaultRiccati, is_chosen
from h2synth.design.selection import ranked_fits
from h2synth.identification.fitting import Fit, Fitting
from h2synth.lmi.hook import LMI
from h2synth.lmi.variation import Variation
from h2synth.model.forgetting import Forgotten
from h2synth.model.network import Network, require_network
from h2synth.model.specifications import PLAIN, Specifications
from h2synth.solvers.interface import Solver
from h2synth.validation.on_draws import draw_check

# Where the design for the expected cost fails, the worst case is worth trying up to so many signals.
MOST_SIGNALS = 10


@attrs.frozen(kw_only=True)
class Traits:
    """What sets a built-in method apart."""

    name: str = ""
    # Whether its agents can run in separate processes.
    distributed: bool = False
    # What it forgets of a network, which must be forgotten before a confidence set is fitted.
    forgets: Forgotten = "nothing"
    # Whether it designs on a subsystem's equations.
    takes_equations: bool = False
    # Whether it keeps to a link_delay. The check holds any other method to that too.
    takes_link_delay: bool = False
    # Whether it heeds the uncertainty. If not, it is handed the structure that fits best.
    robust: bool = True
    # Whether it never offers gains without a certificate.
    always_proves: bool = True
    # Whether a subclass may write ``_constrain``.
    takes_constraints: bool = True
    # Whether it gives no controller that is worse than none, and shapes the response to set points.
    serves_plant: bool = False


class SynthesisMethod(Extensible, ABC):
    """Turns a network into a :class:`Result`.

    A subclass takes its options in the constructor and writes ``_design``. It cannot declare a
    result certified: :meth:`design` does, if the independent check accepts its certificate. Outputs,
    confidence sets and integrators reach ``_design`` as ordinary subsystems, once per structure tried.
    Test it with :func:`check_method`.

    Attributes
    ----------
    needs_model : bool
        Whether :func:`compare` must hand it the true model in place of data.
    """

    needs_model: ClassVar[bool] = False
    traits: ClassVar[Traits] = Traits(always_proves=False)

    @property
    def name(self) -> str:
        """The name under which results list this method. A variant does not pass for the method it varies."""
        varied = self.traits.takes_constraints and "_constrain" in self.overridden_hooks
        return type(self).__name__ if varied or not self.traits.name else self.traits.name

    @property
    def overridden_hooks(self) -> tuple[str, ...]:
        """The hooks that a user's subclass has written."""
        kinds = [kind for kind in type(self).__mro__ if not is_ours(kind)]
        return tuple(hook for hook in ("_constrain", "_design") if any(hook in vars(kind) for kind in kinds))

    @final
    def design(self, network: Network) -> Result:
        """Design a controller. Bad input raises InputError; finding no controller is a status.

        Parameters
        ----------
        network : Network

        Returns
        -------
        Result
        """
        require_network(network)
        return pipeline.run(self, network)

    @abstractmethod
    def _design(self, network: Network) -> Proposal:
        """Propose gains, and a certificate if the method has one."""

    def _fits(self, fitting: Fitting) -> Iterator[Fit]:
        """Yield the fitted networks to try, in order."""
        return ranked_fits(fitting, robust=self.traits.robust, local=self._by_agents(fitting.network))

    def _propose(self, fit: Fit, fitting: Fitting | None) -> Proposal:
        """Run ``_design``, and turn a proposed system into gains on a network with its states."""
        proposal = self._design(fit.network)
        require_type(proposal, Proposal, f"What {self.name}._design returns")
        if not is_system(proposal.gains):
            return proposal
        with located(f"the proposal of {self.name}"):
            fit.network.host.require_all("Certifying a python-control system")
            check = None if fitting is None else draw_check(fitting, central=True)
            return certified_system(proposal, fit, check, pipeline.options_of(self).specifications)

    def _by_agents(self, network: Network) -> bool:
        """Tell whether no process may see all the data."""
        return self.traits.distributed

    def _on_models(self, fitting: Fitting) -> Proposal | None:
        """Propose a controller from the model with many time scales, before any ARMAX model is tried."""
        return None

    def _tries_worst_case(self, network: Network, succeeded: bool) -> bool:
        """Tell whether to go on to the ARMAX models after that."""
        wide = network.anywhere(any(len(s.signal_names) > MOST_SIGNALS for s in network))
        solver, _, wanted = pipeline.options_of(self)
        return is_chosen(solver) or (not succeeded and (not wide or wanted != PLAIN))


def specifications_field() -> Any:
    def converted(value: Any) -> Specifications:
        require_type(
            PLAIN if value is None else value,
            Specifications,
            "specifications",
            "Use, say, Specifications(decay=0.9).",
        )
        return value or PLAIN

    return attrs.field(default=PLAIN, kw_only=True, converter=converted)


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class LMIMethod(SynthesisMethod):
    """A method that solves Theorem 1, to whose LMI a subclass can add."""

    solver: Solver = attrs.field(factory=DefaultRiccati)
    specifications: Specifications = specifications_field()

    def __attrs_post_init__(self) -> None:
        require_type(self.solver, Solver, "solver", "Use, say, ADMMSolver() or CVXPYSolver('SCS').")

    def _constrain(self, lmi: LMI) -> None:
        """Add constraints to one agent's LMI, or change its objective. By default it does neither."""

    @property
    def lmi_variation(self) -> Variation:
        return Variation(
            self.specifications, self._constrain if "_constrain" in self.overridden_hooks else None
        )
