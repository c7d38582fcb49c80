"""The paper's centralized methods (iii), (iv) and (v)."""

from typing import ClassVar

import attrs
from attrs.setters import NO_OP

from h2synth.core.errors import InputError, listing, sentences
from h2synth.design.method import LMIMethod, Traits
from h2synth.design.proposal import Proposal
from h2synth.design.whole_network import WholeNetwork
from h2synth.model.network import Network
from h2synth.model.uncertain.central import pooled_subsystems


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class CentralizedGrayBox(LMIMethod):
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
    def traits(self) -> Traits:  # type: ignore[override]
        return Traits(name="centralized-per-subsystem" if self.per_subsystem else "centralized-gray-box")

    def _design(self, network: Network) -> Proposal:
        kind = "separate" if self.per_subsystem else "pooled"
        proposal = WholeNetwork(network, kind, self.lmi_variation).solve(self.solver)
        return proposal if self.per_subsystem else _with_note_on_pooling(proposal, network)


def _with_note_on_pooling(proposal: Proposal, network: Network) -> Proposal:
    pooled = pooled_subsystems(network)
    recorded = [s for s in network if s.consistent_plants.evidence is not None and not s.lft.is_known]
    if len(recorded) < 2 or not (left := [s.name for s in recorded if s not in pooled]):
        return proposal
    note = (
        f"Only plain energy bounds can be pooled, so each of {listing(left)} keeps its own data multiplier."
    )
    proposal = proposal.with_solution(message=sentences(proposal.solution.message, note))
    return attrs.evolve(proposal, method="" if pooled else "centralized-per-subsystem")


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class CentralizedBlackBox(LMIMethod):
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

    traits = Traits(name="centralized-black-box", forgets="graph")

    def _design(self, network: Network) -> Proposal:
        return WholeNetwork(network, "unstructured", self.lmi_variation).solve(self.solver)


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class ModelBased(LMIMethod):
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
    traits = Traits(name="model-based")

    def _design(self, network: Network) -> Proposal:
        for subsystem in network:
            if not subsystem.lft.is_known:
                raise InputError(
                    f"{subsystem.mention}: model-based needs A, B and every coupling in full. "
                    "Fill them in, or use a gray-box method."
                )
        return WholeNetwork(network, "separate", self.lmi_variation).solve(self.solver)
