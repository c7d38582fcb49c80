"""The usual practice, for comparison: fit a model, and trust it."""

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.core.arrays import Array
from h2synth.design.method import SynthesisMethod, Traits
from h2synth.design.proposal import Proposal
from h2synth.design.retries import DefaultRiccati
from h2synth.design.selection import best_fit
from h2synth.design.whole_network import WholeNetwork
from h2synth.model.data_matrices import DataMatrices
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem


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

    traits = Traits(name="least-squares-lqr", robust=False, always_proves=False, takes_constraints=False)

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
