"""The usual practice, for comparison: fit a model, and trust it."""

from typing import ClassVar

import attrs
import numpy as np

from h2synth._arrays import Array
from h2synth._linalg import nonzero
from h2synth.methods.interface import SynthesisMethod
from h2synth.methods.proposal import Proposal
from h2synth.methods.recovery import DefaultRiccati
from h2synth.methods.selection import best_fit
from h2synth.methods.whole_network import WholeNetwork
from h2synth.subsystems.evidence import Evidence
from h2synth.subsystems.interface import Subsystem
from h2synth.subsystems.kinds import with_model
from h2synth.subsystems.network import Network


@attrs.frozen(eq=False)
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

    _robust: ClassVar[bool] = False
    _solves_no_lmi: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return "least-squares-lqr"

    def _design(self, network: Network) -> Proposal:
        proposal = WholeNetwork(least_squares_network(network), "separate").solve(DefaultRiccati())
        return attrs.evolve(proposal, certificate=None, solver="")


def least_squares_network(network: Network) -> Network:
    """Return the network with each unknown block replaced by its least-squares estimate.

    The noise bound plays no part. A subsystem with no data takes the centre of its prior.
    """
    network = best_fit(network, robust=False)
    return attrs.evolve(network, subsystems=[with_model(s, *s.lft.close(_estimate(s))) for s in network])


def _estimate(subsystem: Subsystem) -> Array:
    lft = subsystem.lft
    Delta = np.zeros(lft.pattern.shape)
    if lft.is_known or subsystem.data is None:
        return Delta if lft.is_known else subsystem._plausible.member
    evidence = Evidence.of(lft, subsystem.B_d, subsystem.data)
    B_w, size = lft.B_w / evidence.state_size[:, None], evidence.state_size[:, None]
    if lft.pattern.all():
        return np.linalg.lstsq(B_w, evidence.least_squares() / size)[0]
    (M, Z), (rows, columns) = evidence.compressed, np.nonzero(lft.pattern)
    effects = (B_w.T[rows, :, None] * Z[columns, None]).reshape(len(rows), -1)
    norms = nonzero(np.linalg.norm(effects, axis=1))
    Delta[rows, columns] = np.linalg.lstsq(effects.T / norms, (M / size).ravel())[0] / norms
    return Delta
