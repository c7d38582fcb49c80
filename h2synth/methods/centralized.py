"""The paper's centralized methods (iii), (iv) and (v)."""

from typing import ClassVar

import attrs

from h2synth.errors import InputError, listing
from h2synth.fitting.views import Forgotten
from h2synth.methods.interface import require_solver, specifications_field
from h2synth.methods.lmi import LMIMethod
from h2synth.methods.proposal import Proposal
from h2synth.methods.recovery import (
    DefaultRiccati,
)
from h2synth.methods.whole_network import WholeNetwork
from h2synth.solvers.interface import Solver
from h2synth.subsystems.network import Network
from h2synth.subsystems.specifications import Specifications
from h2synth.uncertain_models.central import pooled_subsystems


@attrs.frozen(eq=False)
class CentralMethod(LMIMethod):
    """The options of the methods that see the whole network."""

    solver: Solver = attrs.field(factory=DefaultRiccati)
    specifications: Specifications = specifications_field()

    def __attrs_post_init__(self) -> None:
        require_solver(self.solver)


@attrs.frozen(eq=False)
class CentralizedGrayBox(CentralMethod):
    r"""A full gain and a full Lyapunov matrix, with block-diagonal uncertainty: the paper's (iv).

    .. math::
       \Delta = \operatorname{diag}(\Delta_i), \qquad D D^\top \preceq \textstyle\sum_i \text{energy}_i
       \, I

    Parameters
    ----------
    solver : Solver
        :class:`RiccatiSolver` by default.
    per_subsystem : bool
        Give each subsystem its own data multiplier, in place of the paper's single one for the
        summed noise energy. It is never more conservative.
    specifications : Specifications, optional

    References
    ----------
    Berberich, Scherer and Allgöwer, arXiv 2009.05253, as Nestor and Teng give it.

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2), (2, 3)])
    >>> result = h2.CentralizedGrayBox(per_subsystem=True).design(plant.experiment(0.01))
    >>> plant.h2_norm(result) <= result.h2_bound
    True
    """

    per_subsystem: bool = attrs.field(default=False, kw_only=True)

    @property
    def name(self) -> str:
        return self._named("centralized-per-subsystem" if self.per_subsystem else "centralized-gray-box")

    def _design(self, network: Network) -> Proposal:
        kind = "separate" if self.per_subsystem else "pooled"
        proposal = WholeNetwork(network, kind, self._variation).solve(self.solver)
        return proposal if self.per_subsystem else _with_note_on_pooling(proposal, network)


def _with_note_on_pooling(proposal: Proposal, network: Network) -> Proposal:
    pooled = pooled_subsystems(network)
    recorded = [s for s in network if s._plausible.evidence is not None and not s.lft.is_known]
    if len(recorded) < 2 or not (left := [s.name for s in recorded if s not in pooled]):
        return proposal
    note = (
        f"Only plain energy bounds can be pooled, so each of {listing(left)} keeps its own data multiplier."
    )
    solution = attrs.evolve(proposal.solution, message=f"{proposal.solution.message} {note}".strip())
    return attrs.evolve(proposal, solution=solution, method="" if pooled else "centralized-per-subsystem")


@attrs.frozen(eq=False)
class CentralizedBlackBox(CentralMethod):
    r"""A full gain from the data alone, without even the graph: the paper's (iii).

    .. math::
       [A \; B] = \Delta, \qquad X^+ = \Delta [X; U] + B_d D

    Parameters
    ----------
    solver : Solver
        :class:`RiccatiSolver` by default.
    specifications : Specifications, optional

    References
    ----------
    Berberich, Scherer and Allgöwer, arXiv 2009.05253, as Nestor and Teng give it.

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2), (2, 3)])
    >>> result = h2.CentralizedBlackBox().design(plant.experiment(0.01))
    >>> plant.h2_norm(result) <= result.h2_bound
    True
    """

    _forgets: ClassVar[Forgotten] = "graph"

    @property
    def name(self) -> str:
        return self._named("centralized-black-box")

    def _design(self, network: Network) -> Proposal:
        return WholeNetwork(network, "unstructured", self._variation).solve(self.solver)


@attrs.frozen(eq=False)
class ModelBased(CentralMethod):
    r"""The H2-optimal state feedback for a fully known model: the paper's (v).

    .. math::
       P = A^\top P A - A^\top P B (R + B^\top P B)^{-1} B^\top P A + Q

    Parameters
    ----------
    solver : Solver
        :class:`RiccatiSolver` by default. Any other solves the textbook LMI.
    specifications : Specifications, optional

    References
    ----------
    Nestor and Teng, "Distributed Synthesis of Gray-Box Distributed H2 Controllers", method (v).

    Examples
    --------
    >>> lone = h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=1.0, B=1.0)
    >>> h2.ModelBased().design(h2.Network([lone])).K.round(3)
    array([[0.618]])
    """

    needs_model: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return self._named("model-based")

    def _design(self, network: Network) -> Proposal:
        for subsystem in network:
            if not subsystem.lft.is_known:
                raise InputError(
                    f"{subsystem._place}: model-based needs A, B and every coupling in full. "
                    "Fill them in, or use a gray-box method."
                )
        return WholeNetwork(network, "separate", self._variation).solve(self.solver)
