"""The worst case of a given gain, over all plants that fit the data."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.controllers.closed_loop import OpenLoop, close_loop
from h2synth.controllers.controller import Controller
from h2synth.controllers.gains import Gains, as_gains, dense_gain
from h2synth.controllers.systems import gains_of_system, is_system
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError, InputError, UnboundedUncertaintyError
from h2synth.core.immutable import FrozenMapping
from h2synth.core.linalg import gramian
from h2synth.core.threads import single_threaded_blas
from h2synth.design.fixed_gain import certify_gain
from h2synth.design.given_system import closed_with, on_models
from h2synth.design.method import SynthesisMethod, Traits
from h2synth.design.proposal import Proposal
from h2synth.design.results.result import Result
from h2synth.design.selection import ranked_fits
from h2synth.identification.fitting import Fit, Fitting
from h2synth.identification.multiscale.network import with_dynamics
from h2synth.model.network import Network, require_network
from h2synth.model.specifications import PLAIN
from h2synth.solvers.riccati.solver import RiccatiSolver
from h2synth.validation.on_draws import draw_check

ASCENT_STEPS = 6
OTHER_PROBLEM = "This dynamic controller is for other signals, lags or neighbours."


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
    r"""Certify a controller that was designed elsewhere.

    .. math::
       \max_{\text{plants that fit}} \|T_{d \to y}\|_2^2 \le \min_\Pi \operatorname{tr}(B_d^\top P B_d)

    Parameters
    ----------
    network : Network
    gains : matrix, mapping, Result or python-control system
        The network's K, with u = -K x; or per subsystem a Gain, or a matrix over its neighbourhood. A system
        is any discrete-time controller from the measured signals to the inputs, with the minus sign in it,
        like :meth:`Result.controller`. Its signals are matched by their names, or else by their order.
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
    solver = solver or RiccatiSolver()
    if isinstance(gains, Result) and gains.dynamics:
        method = _Given(None, solver, gains)
    elif isinstance(gains, Result) and gains.structures:
        method = _Given(gains.offered_gains, solver, gains)
    else:
        offered = gains.offered_gains if isinstance(gains, Result) else gains
        method = _Given(offered if is_system(offered) else as_gains(network, offered), solver)
    result = method.design(network)
    if bad_plant and method.tried:
        with contextlib.suppress(UnboundedUncertaintyError), single_threaded_blas():
            fitted, tried = (result.fitted(network), result.gains) if result.gains else method.tried[-1]
            plant, norm = _bad_plant(fitted, tried)
            # A plant that fits and makes the loop unstable is the witness that no certificate exists.
            refuted = norm == math.inf and not result.certified
            return Analysis(attrs.evolve(result, status="infeasible") if refuted else result, plant, norm)
    return Analysis(result)


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class _Given(SynthesisMethod):
    """Gains, a python-control system, or with neither the dynamic controller of ``source``."""

    gains: Any
    solver: RiccatiSolver
    # The result that they came from, whose structures they are about.
    source: Result | None = None
    # Each ordinary network that the controller has been tried on, with its gains there.
    tried: list[tuple[Network, Gains]] = attrs.field(factory=list)
    traits = Traits(name="analysis", always_proves=False, takes_equations=True)

    def _on_models(self, fitting: Fitting) -> Proposal | None:
        check = draw_check(fitting, central=True)
        if check is None or not (self.gains is None or is_system(self.gains)):
            return None
        memories = check.models.memories
        if self.source is None:
            gains, dynamics = gains_of_system(self.gains, fitting.network, memories)
            controller = Controller.of(gains, memories, dynamics)
        else:
            controller = self.source.feedback
            stated = {
                name: attrs.evolve(one, depth=0, filter=[1.0]) for name, one in controller.memories.items()
            }
            if stated != memories:
                raise InputError(OTHER_PROBLEM)
        proposal = on_models(check, controller, PLAIN)
        self.tried.extend([(proposal.fit.network, controller.gains)] if proposal.fit else [])
        return proposal

    def _tries_worst_case(self, network: Network, succeeded: bool) -> bool:
        return False

    def _fits(self, fitting: Fitting) -> Iterator[Fit]:
        if self.source is None or not self.source.structures:
            return ranked_fits(fitting)
        try:
            return iter([fitting.refit(self.source.structures)])
        except (CertificateError, KeyError, AttributeError):
            raise InputError(OTHER_PROBLEM) from None

    def _propose(self, fit: Fit, fitting: Fitting | None) -> Proposal:
        gains = self.gains
        if is_system(gains):
            controller, fit = closed_with(gains, fit)
            gains = controller.gains
        elif self.source is not None and (dynamics := self.source.dynamics):
            gains = self.source.offered_gains
            fit = attrs.evolve(fit, network=with_dynamics(fit.network, dynamics), dynamics=dynamics)
        self.tried.append((fit.network, gains))
        return attrs.evolve(certify_gain(fit.network, gains, PLAIN, self.solver), fit=fit)

    def _design(self, network: Network) -> Proposal:
        return self._propose(Fit(network), None)


def _bad_plant(network: Network, gains: Gains) -> tuple[Mapping[str, tuple[Array, Array]], float]:
    """Climb the H2 norm: each subsystem goes as far along the gradient as its set allows."""
    controller = Controller.static(network, gains)
    closing = np.vstack([np.eye(len(network.states)), -dense_gain(network, gains)])
    rows = [network.locate(subsystem.states) for subsystem in network]
    signals = [closing[network.locate(s.signal_names)] for s in network]
    blocks = worst = [subsystem.consistent_plants.member for subsystem in network]
    highest = -1.0
    for step in range(ASCENT_STEPS + 1):
        loop = close_loop(
            OpenLoop.of(network, (s.lft.model(Delta) for s, Delta in zip(network, blocks))), controller
        )
        A, C, covariance = loop.A.toarray(), loop.C.toarray(), loop.covariance()
        P = None if covariance is None else gramian(A.T, C.T @ C)
        squared = math.inf if covariance is None or P is None else float(np.vdot(C @ covariance, C))
        stalled = squared < highest * (1 + 1e-4)
        if squared > highest:
            worst, highest = blocks, squared
        if covariance is None or P is None or stalled or step == ASCENT_STEPS:
            break
        gradient = P @ A @ covariance
        blocks = [
            Delta
            if s.lft.is_known
            else s.consistent_plants.farthest(s.lft.B_w.T @ gradient[own] @ (s.lft.uncertain_input @ z).T)
            for s, Delta, own, z in zip(network, blocks, rows, signals)
        ]
    return FrozenMapping({s.name: s.lft.close(Delta) for s, Delta in zip(network, worst)}), math.sqrt(highest)
