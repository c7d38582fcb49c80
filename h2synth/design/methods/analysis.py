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
from h2synth.controllers.pid import Loop, as_loops, is_table, pid_law
from h2synth.controllers.systems import gains_of_system, is_system
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError, InputError, UnboundedUncertaintyError
from h2synth.core.immutable import FrozenMapping
from h2synth.core.linalg import gramian
from h2synth.core.storage import PathLike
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
from h2synth.model.problem_file.writing import save_problem
from h2synth.model.specifications import PLAIN
from h2synth.solvers.riccati.solver import RiccatiSolver
from h2synth.validation.draws import JointDraws
from h2synth.validation.on_draws import DrawCheck, draw_check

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
        ``result.fitted(network)`` if the result is certified.
    bad_h2_norm : float or None
        The closed loop's H2 norm with that plant; inf if it is unstable.
    """

    result: Result
    bad_plant: Mapping[str, tuple[Array, Array]] | None = attrs.field(default=None, repr=False)
    bad_h2_norm: float | None = None
    # The same plant as a network with a known model, which has the controller's states too.
    _network: Network | None = attrs.field(default=None, repr=False, kw_only=True, alias="network")

    def save_bad_plant(self, path: PathLike) -> None:
        """Write the bad plant as a problem file with a known model, which has the controller's states too."""
        if self._network is None:
            raise InputError("This analysis has found no bad plant.")
        save_problem(self._network, path)


def analyze(
    network: Network, gains: Any, *, bad_plant: bool = True, solver: RiccatiSolver | None = None
) -> Analysis:
    r"""Certify a controller that was designed elsewhere.

    .. math::
       \max_{\text{plants that fit}} \|T_{d \to y}\|_2^2 \le \min_\Pi \operatorname{tr}(B_d^\top P B_d)

    Parameters
    ----------
    network : Network
    gains : matrix, mapping, Result, python-control system or table of PID gains
        The network's K, with u = -K x; or per subsystem a Gain, or a matrix over its neighbourhood. A system
        is any discrete-time controller from the measured signals to the inputs, with the minus sign in it,
        like :meth:`Result.controller`. Its signals are matched by their names, or else by their order.
        A table is a list like ``Result.pid``, or a data frame with those columns.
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
    if is_table(gains):
        method = _Given(None, solver, loops=as_loops(gains, network))
    elif isinstance(gains, Result) and (gains.dynamics or (gains.pid and gains.structures)):
        method = _Given(None, solver, gains)
    elif isinstance(gains, Result) and gains.structures:
        method = _Given(gains.offered_gains, solver, gains)
    else:
        offered = gains.offered_gains if isinstance(gains, Result) else gains
        method = _Given(offered if is_system(offered) else as_gains(network, offered), solver)
    result = method.design(network)
    if isinstance(gains, Result) and result.certified:
        result = attrs.evolve(result, pid=gains.pid)
    if not (bad_plant and (method.tried or method.unproven)):
        return Analysis(result)
    with contextlib.suppress(UnboundedUncertaintyError), single_threaded_blas():
        if result.gains or method.tried:
            fitted, tried = (result.fitted(network), result.gains) if result.gains else method.tried[-1]
            plant, norm = _bad_plant(fitted, tried)
        else:
            fitted, plant, norm = _worst_draw(*method.unproven[0])
        # A plant that fits and makes the loop unstable is the witness that no certificate exists.
        result = (
            attrs.evolve(result, status="infeasible") if norm == math.inf and not result.certified else result
        )
        return Analysis(result, plant, norm, network=fitted.with_models(map(np.hstack, plant.values())))
    return Analysis(result)


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class _Given(SynthesisMethod):
    """Gains, a python-control system, PID loops, or with none the dynamic controller of ``source``."""

    gains: Any
    solver: RiccatiSolver
    # The result that they came from, whose structures they are about.
    source: Result | None = None
    # Each ordinary network that the controller has been tried on, with its gains there.
    tried: list[tuple[Network, Gains]] = attrs.field(factory=list)
    loops: tuple[Loop, ...] = ()
    # The draws on which it could not be certified.
    unproven: list[tuple[DrawCheck, Controller]] = attrs.field(factory=list)
    traits = Traits(name="analysis", always_proves=False, takes_equations=True, takes_link_delay=True)

    def _on_models(self, fitting: Fitting) -> Proposal | None:
        check = draw_check(fitting, central=True)
        if check is None or not (self.gains is None or is_system(self.gains)):
            return None
        memories = check.models.memories
        if self.source is None:
            network = fitting.network
            gains, dynamics = (
                pid_law(self.loops, network) if self.loops else gains_of_system(self.gains, network, memories)
            )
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
        self.unproven.extend([] if proposal.fit else [(check, controller)])
        return attrs.evolve(proposal, pid=self.loops)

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
        elif self.loops or (self.source is not None and gains is None):
            stated = Network([s.stated for s in fit.network], fit.network.dt)
            gains, dynamics = (
                (self.source.offered_gains, self.source.dynamics)
                if self.source
                else pid_law(self.loops, stated)
            )
            fit = attrs.evolve(fit, network=with_dynamics(fit.network, dynamics), dynamics=dynamics)
        self.tried.append((fit.network, gains))
        return attrs.evolve(certify_gain(fit.network, gains, PLAIN, self.solver), fit=fit, pid=self.loops)

    def _design(self, network: Network) -> Proposal:
        return self._propose(Fit(network), None)


def _worst_draw(
    check: DrawCheck, controller: Controller
) -> tuple[Network, Mapping[str, tuple[Array, Array]], float]:
    """Return the first draw whose loop is unstable, or else the one on which it costs the most."""
    draws, found = check.draws, []
    controller = Controller.of(controller.gains, check.models.memories, controller.filters)
    numbers = list(range(len(draws.drawn[0])))
    if isinstance(draws, JointDraws):
        failed = np.flatnonzero(~draws.loop(controller).stable(draws.coefficients)).tolist()
        numbers = failed or [int(np.argmax(check.trial(controller, PLAIN).costs))]
    for number in numbers:
        plant = with_dynamics(check.plant(number), controller.filters)
        loop = OpenLoop.of(plant, (s.lft.known_part for s in plant))
        norm = float(close_loop(loop, Controller.static(plant, controller.gains)).h2_norm())
        found.append((norm, plant))
        if norm == math.inf:
            break
    norm, plant = max(found, key=lambda entry: entry[0])
    return plant, FrozenMapping({s.name: (s.lft.A, s.lft.B) for s in plant}), norm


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
