"""The interface of synthesis methods."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, final

import attrs
from attrs.setters import NO_OP

from h2synth.core.errors import require_among, require_type
from h2synth.core.extensible import Extensible, is_ours
from h2synth.design import pipeline
from h2synth.design.pairs import Pair
from h2synth.design.proposal import Proposal
from h2synth.design.results.result import Result
from h2synth.design.retries import DefaultRiccati
from h2synth.design.selection import ARMAXEstimator
from h2synth.identification.estimator import Estimator
from h2synth.lmi.hook import LMI
from h2synth.lmi.variation import Variation
from h2synth.model.network import Network, require_network
from h2synth.model.specifications import PLAIN, Specifications
from h2synth.solvers.interface import Solver

GUARANTEES = ("any", "proof", "sampled")


@attrs.frozen(kw_only=True)
class Traits:
    """What sets a built-in method apart."""

    name: str = ""
    # Whether its agents can run in separate processes.
    distributed: bool = False
    # Whether it keeps to a link_delay. The check holds any other method to that too.
    takes_link_delay: bool = False
    # Whether it gives no controller that is worse than none, and shapes the response to set points.
    serves_plant: bool = False
    # Whether it is free to reject a controller for more than its certificate, as an analysis is not.
    chooses: bool = True
    # Whether it may leave out faulty readings, and after a failure lengthen the period or drop integrators.
    prepares: bool = False


class SynthesisMethod(Extensible, ABC):
    """Turns a network into a :class:`Result`.

    A subclass takes its options in the constructor and writes ``_design``. It cannot declare a
    result certified: :meth:`design` does, if the independent check accepts its certificate. Outputs,
    confidence sets and integrators reach ``_design`` as ordinary subsystems, once for each model that is
    tried, and that :class:`PlantModel` is the network's ``model``. Test it with :func:`check_method`.

    Attributes
    ----------
    needs_model : bool
        Whether :func:`compare` must hand it the true model in place of data.
    needs_fit : bool
        False if ``_design`` reads only the ``stated`` subsystems and proposes a python-control system. It is
        then also asked where the log supports no set of plants, and its controller has no guarantee.
    """

    needs_model: ClassVar[bool] = False
    needs_fit: ClassVar[bool] = True
    traits: ClassVar[Traits] = Traits()

    @property
    def name(self) -> str:
        """The name under which results list this method. A variant does not pass for the method it varies."""
        varied = hasattr(self, "lmi_variation") and "_constrain" in self.overridden_hooks
        return type(self).__name__ if varied or not self.traits.name else self.traits.name

    @property
    def overridden_hooks(self) -> tuple[str, ...]:
        """The hooks that a user's subclass has written."""
        kinds = [kind for kind in type(self).__mro__ if not is_ours(kind)]
        return tuple(hook for hook in ("_constrain", "_design") if any(hook in vars(kind) for kind in kinds))

    @final
    def design(self, network: Network, *, guarantee: str = "any") -> Result:
        """Design a controller. Bad input raises InputError; finding no controller is a status.

        Parameters
        ----------
        network : Network
        guarantee : {"any", "proof", "sampled"}
            By default a controller for outputs gets a proof if there is one with a useful bound, and else a
            sampled guarantee. ``proof`` accepts nothing less, and ``sampled`` looks for none.

        Returns
        -------
        Result
        """
        require_network(network)
        require_among(guarantee, GUARANTEES, f"guarantee is one of {GUARANTEES}, not {guarantee!r:.40}.")
        return pipeline.run(self, network.attached(guarantee=guarantee))

    @abstractmethod
    def _design(self, network: Network) -> Proposal:
        """Propose gains, and a certificate if the method has one."""

    def estimators_for(self, network: Network) -> list[Pair]:
        """Return what it tries: the estimators in its attribute ``estimators``, or else its usual ones."""
        given = getattr(self, "estimators", ())
        if (
            isinstance(given, list | tuple)
            and given
            and all(isinstance(one, Estimator | Pair) for one in given)
        ):
            return [one if isinstance(one, Pair) else Pair(one) for one in given]
        return self.usual_estimators(network)

    def usual_estimators(self, network: Network) -> list[Pair]:
        return [Pair(ARMAXEstimator(local=self.traits.distributed))]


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
