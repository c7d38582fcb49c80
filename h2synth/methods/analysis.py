"""The worst case of a given gain, over all plants that fit the data."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from h2synth._arrays import Array
from h2synth._frozen import FrozenMapping
from h2synth._linalg import gramian, spectral_radius
from h2synth._threads import single_threaded_blas
from h2synth.certificates.gains import as_gains, gain_matrix
from h2synth.errors import CertificateError, InputError, UnboundedUncertaintyError
from h2synth.fitting.network import Fit, Fitting, needs_fitting
from h2synth.methods.interface import Proposal, SynthesisMethod
from h2synth.methods.selection import ranked_fits
from h2synth.methods.whole_network import WholeNetwork
from h2synth.results.result import Result
from h2synth.solvers.riccati.solver import RiccatiSolver, search
from h2synth.subsystems.network import Network, disturbance_matrix, require_network
from h2synth.uncertain_models.central import separate_model

ASCENT_STEPS = 6


@attrs.frozen(eq=False)
class Analysis:
    """The worst-case H2 norm of a gain lies between ``bad_h2_norm`` and ``result.h2_bound``.

    Attributes
    ----------
    result : Result
        Certified, with a full Lyapunov matrix, if a bound was found.
    bad_plant : mapping from subsystem to (A, B), or None
        The worst plant found among those that fit. A spans the subsystem's neighbourhood, in
        ``result.fitted(network)``.
    bad_h2_norm : float or None
        The closed loop's H2 norm with that plant; inf if it is unstable.
    """

    result: Result
    bad_plant: Mapping[str, tuple[Array, Array]] | None = attrs.field(default=None, repr=False)
    bad_h2_norm: float | None = None


def analyze(
    network: Network, gains: Any, *, bad_plant: bool = True, solver: RiccatiSolver | None = None
) -> Analysis:
    r"""Certify a gain that was designed elsewhere.

    .. math::
       \max_{\text{plants that fit}} \|T_{d \to y}\|_2^2 \le \min_\Pi \operatorname{tr}(B_d^\top P B_d)

    Parameters
    ----------
    network : Network
    gains : matrix, mapping or Result
        The network's K, with u = -K x; or per subsystem a Gain, or a matrix over its neighbourhood.
    bad_plant : bool
        Also search for a bad plant, which shows the bound's slack.
    solver : RiccatiSolver, optional
        Sets the tolerance and the limits.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> network = h2.swing_plant([(1, 2)]).experiment(0.01)
    >>> analysis = h2.analyze(network, h2.LeastSquaresLQR().design(network).K)
    >>> analysis.bad_h2_norm <= analysis.result.h2_bound
    True
    """
    require_network(network)
    if not isinstance(solver, RiccatiSolver | None):
        raise InputError("The analysis needs a RiccatiSolver.")
    if isinstance(gains, Result) and gains._structures:
        result = _FixedGain(gains._offered(), solver or RiccatiSolver(), gains._structures).design(network)
        gains = gains._offered()
    else:
        gains = as_gains(network, gains._offered() if isinstance(gains, Result) else gains)
        result = _FixedGain(gains, solver or RiccatiSolver()).design(network)
    if bad_plant and (result._structures or not needs_fitting(network)):
        try:
            network = result.fitted(network) if result._structures else network
            with single_threaded_blas():
                return Analysis(
                    result, *_bad_plant(network, gain_matrix(gains, network.states, network.inputs).toarray())
                )
        except UnboundedUncertaintyError:
            pass
    return Analysis(result)


@attrs.frozen(eq=False)
class _FixedGain(SynthesisMethod):
    gains: Any
    solver: RiccatiSolver
    # Those of a dynamic controller, which its gains are about.
    structures: Any = None

    @property
    def name(self) -> str:
        return "analysis"

    def _fits(self, fitting: Fitting) -> Iterator[Fit]:
        if self.structures is None:
            return ranked_fits(fitting)
        try:
            return iter([fitting.refit(self.structures)])
        except (CertificateError, KeyError):
            raise InputError("This dynamic controller is for other signals, lags or neighbours.") from None

    def _design(self, network: Network) -> Proposal:
        whole = WholeNetwork(network, "separate")
        K = whole.scaled.scaled_gain(gain_matrix(self.gains, network.states, network.inputs).toarray())
        outcome = search(self.solver, whole.model, K, np.zeros(K.shape, bool))
        proposal = whole.from_game(outcome)
        return proposal if proposal.gains is None else attrs.evolve(proposal, gains=self.gains)


def _bad_plant(network: Network, K: Array) -> tuple[Mapping[str, tuple[Array, Array]], float]:
    """Climb the H2 norm: each subsystem goes as far along the gradient as its set allows."""
    model = separate_model(network)
    closing = np.vstack([np.eye(len(network.states)), -K])
    C, B_d = model.output @ closing, disturbance_matrix(network).toarray()
    rows = [network._locate(subsystem.states) for subsystem in network]
    signals = [closing[network._locate(s._signals)] for s in network]
    blocks = worst = [subsystem._plausible.member for subsystem in network]
    highest = -1.0
    for step in range(ASCENT_STEPS + 1):
        A = np.vstack(
            [np.hstack(s.lft.close(Delta)) @ own for s, Delta, own in zip(network, blocks, signals)]
        )
        stable = spectral_radius(A) < 1
        covariance, P = (gramian(A, B_d @ B_d.T), gramian(A.T, C.T @ C)) if stable else (None, None)
        squared = math.inf if covariance is None or P is None else float(np.vdot(B_d, P @ B_d))
        stalled = squared < highest * (1 + 1e-4)
        if squared > highest:
            worst, highest = blocks, squared
        if covariance is None or P is None or stalled or step == ASCENT_STEPS:
            break
        gradient = P @ A @ covariance
        blocks = [
            Delta if s.lft.is_known else s._plausible.farthest(s.lft.B_w.T @ gradient[own] @ (s.lft._z @ z).T)
            for s, Delta, own, z in zip(network, blocks, rows, signals)
        ]
    return FrozenMapping({s.name: s.lft.close(Delta) for s, Delta in zip(network, worst)}), math.sqrt(highest)
