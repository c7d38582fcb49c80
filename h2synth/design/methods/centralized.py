"""The methods that see the whole network: the paper's (iii), (iv) and (v), and the usual practice."""

from typing import ClassVar

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.core.arrays import Array
from h2synth.core.errors import input_error, listing, sentences
from h2synth.design.method import LMIMethod, SynthesisMethod, Traits
from h2synth.design.pairs import Pair
from h2synth.design.proposal import Proposal
from h2synth.design.retries import DefaultRiccati
from h2synth.design.selection import ARMAXEstimator, best_fit
from h2synth.design.whole_network import WholeNetwork
from h2synth.model.data_matrices import DataMatrices
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem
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
    Berberich, Scherer and Allgöwer, "Combining prior knowledge and data for robust controller design",
    arXiv:2009.05253.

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
    Berberich, Scherer and Allgöwer, "Combining prior knowledge and data for robust controller design",
    arXiv:2009.05253.

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2), (2, 3)])
    >>> result = h2.CentralizedBlackBox().design(plant.experiment(0.01))
    >>> plant.h2_norm(result) <= result.h2_bound
    True
    """

    traits = Traits(name="centralized-black-box")

    def usual_estimators(self, network: Network) -> list[Pair]:
        return [Pair(ARMAXEstimator(forgets="graph"))]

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
                raise input_error(
                    subsystem.mention,
                    "model-based needs A, B and every coupling in full. "
                    "Fill them in, or use a gray-box method.",
                )
        return WholeNetwork(network, "separate", self.lmi_variation).solve(self.solver)


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class LeastSquaresLQR(SynthesisMethod):
    r"""Least squares for the unknown entries, then LQR; for outputs, that is LQG. It has no guarantee.

    .. math::
       \hat\Delta = \arg\min \|M - B_w \Delta Z\|_F

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2), (2, 3)])
    >>> h2.LeastSquaresLQR().design(plant.experiment(0.01)).status
    'no_guarantee'
    """

    traits = Traits(name="least-squares-lqr")

    def usual_estimators(self, network: Network) -> list[Pair]:
        return [Pair(ARMAXEstimator(robust=False))]

    def _design(self, network: Network) -> Proposal:
        proposal = WholeNetwork(least_squares_network(network), "separate").solve(DefaultRiccati())
        return attrs.evolve(proposal, certificate=None, solver="")


def least_squares_network(network: Network) -> Network:
    """Return the network with each unknown block replaced by its least-squares estimate.

    The noise bound plays no part. A subsystem with no data takes the centre of its prior.
    """
    network = best_fit(network, robust=False)
    return network.with_models(s.lft.model(_estimate(s)) for s in network)


def _estimate(subsystem: Subsystem) -> Array:
    lft = subsystem.lft
    if lft.is_known or subsystem.data is None:
        return np.zeros(lft.pattern.shape) if lft.is_known else subsystem.consistent_plants.member
    evidence = DataMatrices.of(lft, subsystem.B_d, subsystem.data)
    if not lft.pattern.all():
        return lft.nearest_block(*evidence.compressed, evidence.state_size)
    size = evidence.state_size[:, None]
    return np.linalg.lstsq(lft.B_w / size, evidence.least_squares() / size)[0]
