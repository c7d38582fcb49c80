"""Certifying a controller that was designed elsewhere, and finding a plant on which it does badly."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.certificates.kinds import Proof
from h2synth.controllers.closed_loop import OpenLoop, close_loop
from h2synth.controllers.controller import Controller
from h2synth.controllers.gains import Gains, dense_gain
from h2synth.controllers.pid import is_table
from h2synth.controllers.systems import is_system
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError, InputError, UnboundedUncertaintyError, require_type
from h2synth.core.extensible import replace
from h2synth.core.immutable import FrozenMapping
from h2synth.core.linalg import gramian
from h2synth.core.storage import PathLike
from h2synth.core.threads import single_threaded_blas
from h2synth.design.given import OTHER_PROBLEM, closed_with, find_certificate, given_controller
from h2synth.design.method import SynthesisMethod, Traits, specifications_field
from h2synth.design.pairs import Pair, as_estimators, usual_pairs
from h2synth.design.proposal import Proposal
from h2synth.design.results.result import Result
from h2synth.design.results.verification import fingerprints, has_proof
from h2synth.design.selection import ARMAXEstimator
from h2synth.identification.armax_model import ARMAXModel
from h2synth.identification.estimator import Estimator
from h2synth.identification.fitting import Fit, Fitting
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.multiscale.network import drawn_network
from h2synth.identification.plant_model import PlantModel
from h2synth.identification.restoring import WorkingModel
from h2synth.model.network import Network, require_network
from h2synth.model.problem_file.writing import save_problem
from h2synth.model.specifications import PLAIN, Specifications
from h2synth.solvers.riccati.solver import RiccatiSolver
from h2synth.validation.on_draws import draw_check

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


def certify(
    network: Network,
    controller: Any,
    *,
    model: PlantModel | None = None,
    specifications: Specifications | None = None,
) -> Result:
    """Certify a controller by the check that every design passes through.

    ``controller`` is any of the forms that :func:`analyze` takes. By default the built-in estimators give the
    ``model``. One that has sets of plants gets a proof, and one that only has draws a sampled guarantee.

    Examples
    --------
    >>> network = h2.swing_plant([(1, 2)]).experiment(0.01)
    >>> h2.certify(network, h2.LeastSquaresLQR().design(network).K, model=h2.identify(network)).status
    'certified'
    """
    estimators = [] if model is None else [_Ready(model)]
    method = _Given(controller, estimators=estimators, specifications=specifications or PLAIN)
    return method.design(_as_designed_for(controller, network))


def _as_designed_for(controller: Any, network: Network) -> Network:
    require_network(network)
    return controller.preparation.of(network) if isinstance(controller, Result) else network


def analyze(
    network: Network,
    gains: Any,
    *,
    bad_plant: bool = True,
    solver: RiccatiSolver | None = None,
    estimators: Any = (),
) -> Analysis:
    r"""Certify a controller that was designed elsewhere, and search for a bad plant.

    .. math::
       \max_{\text{plants that fit}} \|T_{d \to y}\|_2^2 \le \min_\Pi \operatorname{tr}(B_d^\top P B_d)

    Parameters
    ----------
    network : Network
    gains : matrix, mapping, Result, Controller, python-control system or table of PID gains
        The network's K, with u = -K x; or per subsystem a Gain, or a matrix over its neighbourhood. A system
        is any discrete-time controller from the measured signals to the inputs, with the minus sign in it,
        like :meth:`Result.controller`. Its signals are matched by their names, or else by their order.
        A table is a list like ``Result.pid``, or a data frame with those columns.
    bad_plant : bool
        Also search for a bad plant, which shows the bound's slack.
    solver : RiccatiSolver, optional
        Sets the tolerance and the limits.
    estimators : sequence of Estimator, optional
        In place of the built-in ones.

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
    if not isinstance(solver, RiccatiSolver | None):
        raise InputError("The analysis needs a RiccatiSolver.")
    method = _Given(gains, solver or RiccatiSolver(), estimators=estimators)
    guarantee, network = "any", _as_designed_for(gains, network)
    if isinstance(gains, Result) and gains.sampling:
        # With another horizon or another kind of guarantee, the two bounds could not be compared.
        steps = network.subsystems[0].horizon or gains.sampling.steps
        guarantee = "any" if has_proof(gains) else "sampled"
        subsystems = [replace(s, horizon=steps) for s in network]
        network = attrs.evolve(network, subsystems=subsystems).attached(preparation=network.preparation)
    result = method.design(network, guarantee=guarantee)
    if isinstance(gains, Result) and gains.feedforward and result.certified:
        result = attrs.evolve(result, feedforward=gains.feedforward)
        result = attrs.evolve(result, fingerprints=fingerprints(network, result))
    if not (bad_plant and method.tried):
        return Analysis(result)
    model, controller = next((one for one in method.tried if one[0] in result.models), method.tried[-1])
    with contextlib.suppress(UnboundedUncertaintyError), single_threaded_blas():
        if isinstance(model, ARMAXModel) or isinstance(result.certificate, Proof):
            fitted = result.fitted(network) if result.gains else closed_with(controller, model).network
            plant, norm = _bad_plant(fitted, controller.gains)
        else:
            fitted, plant, norm = _worst_draw(model.reference, controller, result.h2_bound)
        # A plant that fits and makes the loop unstable is the witness that no certificate exists.
        if norm == math.inf and not result.certified:
            result = attrs.evolve(result, status="infeasible")
        return Analysis(result, plant, norm, network=fitted.with_models(map(np.hstack, plant.values())))
    return Analysis(result)


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class _Ready(Estimator):
    model: PlantModel

    def _fit(self, network: Network) -> PlantModel:
        require_type(self.model, PlantModel, "model")
        return self.model


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class _AsBefore(ARMAXEstimator):
    """The structures that a result's gains are about."""

    structures: Any

    def fits(self, fitting: Fitting) -> Iterator[Fit]:
        try:
            return iter([fitting.refit(self.structures)])
        except (CertificateError, KeyError, AttributeError):
            raise InputError(OTHER_PROBLEM) from None


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class _Given(SynthesisMethod):
    """Proposes one controller, on whichever model it is handed."""

    given: Any
    solver: RiccatiSolver = attrs.field(factory=RiccatiSolver)
    estimators: tuple[Estimator, ...] = attrs.field(default=(), kw_only=True, converter=as_estimators)
    specifications: Specifications = specifications_field()
    # Each model that the controller has been tried on, with its form there.
    tried: list[tuple[WorkingModel, Controller]] = attrs.field(factory=list)
    traits = Traits(name="analysis", takes_link_delay=True, chooses=False)

    def usual_estimators(self, network: Network) -> list[Pair]:
        given, armax = self.given, ARMAXEstimator()
        if isinstance(given, Result):
            armax = _AsBefore(given.structures) if given.structures else armax
        dynamic = isinstance(given, Result) and (given.dynamics or (given.pid and given.structures))
        if dynamic or is_table(given) or is_system(given) or isinstance(given, Controller):
            return usual_pairs(network, armax, "if none suits")
        return [Pair(armax)]

    def _design(self, network: Network) -> Proposal:
        controller, loops = given_controller(self.given, model := network.model)
        self.tried.append((model, controller))
        return attrs.evolve(find_certificate(controller, model, self.specifications, self.solver), pid=loops)


def _worst_draw(
    model: MultiscaleModel, controller: Controller, bound: float | None
) -> tuple[Network, Mapping[str, tuple[Array, Array]], float]:
    """Return the test draw on which the loop costs the most, of those that any bound covers."""
    controller = Controller.of(controller.gains, model.memories, controller.filters)
    trial, kept = draw_check(model, True).tried(controller)
    # A few unstable draws are no verdict on a loop, so one is shown only if most are such.
    if trial.stable[kept].mean() > 0.5:
        kept = kept & (trial.costs < (bound or math.inf) ** 2)
    costs = np.where(kept, trial.costs, -1)
    plant, norm = drawn_network(model, controller.filters, int(costs.argmax()), True), math.sqrt(costs.max())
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
