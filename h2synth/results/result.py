"""The result of a design."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import attrs

from h2synth._arrays import Array
from h2synth._frozen import FrozenMapping
from h2synth._storage import PathLike
from h2synth._threads import single_threaded_blas
from h2synth.certificates.check import check_certificate
from h2synth.certificates.gains import Gains, as_gains, gain_matrix
from h2synth.certificates.kinds import Certificate, DistributedCertificate, forgets_model
from h2synth.errors import (
    BeyondExactCheckError,
    CertificateError,
    InputError,
    UnboundedUncertaintyError,
    listing,
)
from h2synth.fitting.network import Fit, Fitting, confidence_of, needs_fitting
from h2synth.fitting.views import Forgotten
from h2synth.identification.confidence import ConfidenceSet
from h2synth.identification.memory import Structure
from h2synth.loops.controller import Controller
from h2synth.loops.network import closed_fit, with_dynamics
from h2synth.loops.sets import BankStructure, plant_sets
from h2synth.results.assumptions import assumptions, taken_on_trust
from h2synth.results.exactly import exact_check
from h2synth.results.writing import save_result
from h2synth.solvers.interface import Round
from h2synth.subsystems.fingerprint import digest, fingerprint
from h2synth.subsystems.network import Network, require_network
from h2synth.subsystems.options import FIT
from h2synth.subsystems.specifications import PLAIN, Specifications, sharing_obstacle
from h2synth.validation.model_check import ModelCheck, check_model
from h2synth.validation.on_draws import draw_check, is_central
from h2synth.validation.released import false_claim, neglected

Status = Literal["certified", "no_guarantee", "infeasible", "not_converged", "solver_failed"]
# Another machine may round the same bound differently in its last digits.
BOUND_ROUNDING = 1e-12
# And this much more so where the size of the noise is itself computed from the data.
FIT_ROUNDING = 1e6
OTHER_SIGNALS = "the result is for other subsystems or signals (or is one rank's share)"


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Result:
    r"""The outcome of a design.

    .. math::
       \|T_{d \to y}\|_2 \le \text{h2\_bound} \quad \text{for every plant that fits}

    Attributes
    ----------
    status : str
        ``certified``, ``infeasible``, ``not_converged``, ``solver_failed``, or ``no_guarantee`` for
        gains that come without a certificate. ``infeasible`` rests on a checked witness.
    h2_bound : float or None
        If certified: above the closed loop's H2 norm for every plant that fits.
    gains : mapping from subsystem to Gain, or None
        If certified.
    certificate : CentralizedCertificate, DistributedCertificate, the agents' localized certificate, or None
    uncertified_gains : mapping from subsystem to Gain, or None
        If the status is ``no_guarantee``.
    confidence : ConfidenceSet or None
        If the plants that fit are a confidence set: its probability, and whether that is approximate. The
        probability does not hold if ``model_check.simpler`` is set.
    model_check : ModelCheck or None
        After a design from data: how the controller fared on a richer model.
    converged : bool
        False if the solver stopped early, so that a lower bound may exist.
    interrupted : bool
        Whether Ctrl-C stopped it.
    hinf_bound : float or None
        If it was the objective or was specified: above the H-infinity norm for every plant that fits.
    specifications : Specifications
        What the certificate proves beside the H2 bound.
    method, message : str
    ran, solver : str
        The method and the solver that the controller really came from, after any fallback.
    changed : tuple of str, or None
        After :func:`redesign`: the agents that computed. All others have their old gains.
    history : tuple of Round
        With any attempts that failed before this one.
    seconds : float
    states, inputs : tuple of str
        The columns and rows of ``K``. They are those of :meth:`fitted`, so they include a dynamic
        controller's own, and any states of the plant's model that no gain reads.
    dt : float or None

    Examples
    --------
    >>> network = h2.swing_plant([(1, 2)]).experiment(0.01)
    >>> result = h2.DistributedGrayBox().design(network)
    >>> result.verify(network) == result.h2_bound
    True
    """

    status: Status
    method: str
    solver: str = ""
    ran: str = ""
    changed: tuple[str, ...] | None = None
    h2_bound: float | None = None
    gains: Gains | None = None
    certificate: Certificate | None = None
    uncertified_gains: Gains | None = None
    converged: bool = False
    interrupted: bool = False
    message: str = ""
    history: tuple[Round, ...] = ()
    seconds: float = 0.0
    states: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    dt: float | None = None
    confidence: ConfidenceSet | None = None
    model_check: ModelCheck | None = None
    # Per subsystem of a fitted network: the structure chosen, and what the method forgot first.
    _structures: Any = attrs.field(factory=dict, converter=FrozenMapping)
    _forgotten: Forgotten = "nothing"
    # Per subsystem, its controller's states beside its memory, and its gain on the set points.
    _dynamics: Any = attrs.field(factory=dict, converter=FrozenMapping)
    _feedforward: Any = attrs.field(factory=dict, converter=FrozenMapping)
    # Per subsystem, the operating point of its own signals.
    _levels: Any = attrs.field(factory=dict, converter=FrozenMapping)
    # The hooks that the method's class had overridden.
    _hooks: tuple[str, ...] = ()
    # The assumptions that come from the problem.
    _taken_on_trust: tuple[str, ...] = ()
    # Per subsystem, digests of what it knew and of the gain that it got.
    _fingerprints: Any = attrs.field(factory=dict, converter=FrozenMapping)

    def __attrs_post_init__(self) -> None:
        if self.status not in get_args(Status):
            raise InputError(f"status is one of {get_args(Status)}, not {self.status!r}.")
        if any((value is not None) != self.certified for value in (self.h2_bound, self.gains)):
            raise InputError("A result has h2_bound and gains if it is certified, and only then.")

    @property
    def certified(self) -> bool:
        """Whether the independent check accepted a certificate."""
        return self.status == "certified"

    @property
    def specifications(self) -> Specifications:
        """What the certificate proves beside the H2 bound."""
        return PLAIN if self.certificate is None else self.certificate.specifications

    @property
    def hinf_bound(self) -> float | None:
        """The certified bound on the H-infinity norm, if one was asked for."""
        return self.specifications.hinf

    @property
    def rounds(self) -> int:
        """The solver's rounds, over all stages."""
        return sum({entry.stage: entry.number for entry in self.history}.values())

    @property
    def K(self) -> Array:
        """The network's dense gain, with u = -K x as in ``control.dlqr``."""
        return gain_matrix(self._offered(), self.states, self.inputs).toarray()

    @property
    def lags(self) -> dict[str, int]:
        """The lags of each subsystem that has outputs."""
        return {name: structure.lags for name, structure in self._structures.items() if structure.lags}

    @property
    def operating_point(self) -> dict[str, float]:
        """The stated or fitted levels from which the controller's signals are measured; zero if left out."""
        return {signal: level for own in self._levels.values() for signal, level in own.items()}

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What must be true for the bound to hold for the real plant, and whether the data test each."""
        usual = assumptions(self.confidence, self._structures.values(), self.model_check, self.specifications)
        return (*usual, *self._taken_on_trust)

    def controller(self, name: str = "controller") -> Any:
        """Return the python-control system from what is measured to the inputs, with the minus sign in it.

        It reads the states, or the outputs and then any disturbances, all measured from the operating
        point. Its signals have the network's names, so that ``control.interconnect`` closes the loop.
        """
        import control

        law = self._controller().law
        require_undotted((*law.measured, *self.inputs))
        names = {"inputs": list(law.measured), "outputs": list(self.inputs), "name": name}
        return control.ss(
            *(matrix.toarray() for matrix in (law.A, law.B, law.C, law.D)), self.dt or True, **names
        )

    def fitted(self, network: Network) -> Network:
        """Return the ordinary network that the gains and the certificate are about.

        That is the network itself, unless it has outputs, a confidence set, integrators or the like.
        """
        require_network(network)
        fit = (
            self._refit(network)[1] if self._structures or self._dynamics or needs_fitting(network) else None
        )
        return network if fit is None else fit.network

    def verify(self, network: Network, *, exact: bool = False) -> float:
        """Check the certificate again, with no solver, and return the bound that it proves.

        Raises CertificateError if it fails, or if the network or the gains are not those of the design.
        With a confidence set, the controller must pass the check of the model class again too.

        With ``exact``, the certificate is checked in ball arithmetic instead, from the raw data and the
        definition of each built-in set. That needs python-flint. A set that you wrote raises InputError.
        """
        return self._verify(network, always_check_model=False, exact=exact)[0]

    def _verified(self, network: Network, exact: bool) -> tuple[float, "Result"]:
        """Return the bound, and this result with the grounds that it has today."""
        bound, check = self._verify(network, always_check_model=True, exact=exact)
        return bound, attrs.evolve(self, model_check=check, taken_on_trust=taken_on_trust(network))

    def _proven(
        self, network: Network, prove: Callable[[Network, Gains, Certificate], float]
    ) -> tuple[float, Fitting, Fit | None]:
        """Return the bound that the certificate proves, and what it is about."""
        require_network(network)
        if self.gains is None or self.certificate is None or self.h2_bound is None:
            raise CertificateError(f"the result has no certificate (its status is {self.status})")
        if set(self.gains) != set(network._by_name) or self.inputs != network.inputs:
            raise CertificateError(OTHER_SIGNALS)
        current = fingerprints(network, self.gains, self)
        for part, what in enumerate(["data, model or bounds", "gains"]):
            changed = [name for name, pair in self._fingerprints.items() if current[name][part] != pair[part]]
            if changed:
                raise CertificateError(f"the {what} of {listing(changed)} have changed since the design")
        if self.confidence != confidence_of(network):
            raise CertificateError("the result states another confidence than the problem")
        if isinstance(self.certificate, DistributedCertificate) and (
            obstacle := sharing_obstacle(self.specifications, network, whole=True)
        ):
            raise CertificateError(obstacle)
        try:
            fitting, fit = self._refit(network)
            if self.states != (network if fit is None else fit.network).states:
                raise CertificateError(OTHER_SIGNALS)
            bound = prove(
                network if fit is None else fit.network, as_gains(network, self.gains), self.certificate
            )
        except BeyondExactCheckError:
            raise
        except (InputError, UnboundedUncertaintyError) as error:
            raise CertificateError(str(error)) from None
        if not bound <= self.h2_bound * (1 + BOUND_ROUNDING * (1 if fit is None else FIT_ROUNDING)):
            raise CertificateError(
                f"the certificate proves only {bound:.9g}, not the stated {self.h2_bound:.9g}"
            )
        return bound, fitting, fit

    def _verify(
        self, network: Network, always_check_model: bool, exact: bool
    ) -> tuple[float, ModelCheck | None]:
        bound, fitting, fit = self._proven(network, exact_check() if exact else check_certificate)
        assert self.gains is not None and self.h2_bound is not None
        if left_out := neglected(fitting) if self._is_of_0_2 else "":
            with single_threaded_blas():
                false = false_claim(fitting, self._structures, self.gains, self.h2_bound, self.specifications)
            if false:
                raise CertificateError(
                    f"version 0.2.0 left out {left_out}, and with that {false}. Design again"
                )
        if self.confidence is None and not always_check_model:
            return bound, None
        with single_threaded_blas():
            if fit is not None and (draws := draw_check(fitting, is_central(self.certificate, fit))):
                strict = self.model_check is not None and self.model_check.draws > 0
                checked = draws.recheck(fit, self._controller(), self.h2_bound, self.specifications, strict)
                check: ModelCheck | None = checked.check
                bound = max(bound, checked.h2_bound)
            else:
                check = check_model(fitting, fit, self.gains, bound)
        if self.confidence is not None and check is not None and check.status == "failed":
            raise CertificateError(f"it fails the check of the model class. {check.message.rstrip('.')}")
        if left_out and check is not None and check.status != "failed":
            message = (
                f"Version 0.2.0 left out {left_out}, so some plants that fit may exceed the bound. Design "
                "again."
            )
            check = attrs.evolve(check, status="doubtful", message=message, simpler=True)
        return bound, check

    @property
    def _is_of_0_2(self) -> bool:
        return any(isinstance(one, Structure) and not one.covered for one in self._structures.values())

    def _refit(self, network: Network) -> tuple[Fitting, Fit | None]:
        """Return the network that the certificate is about; None if that is the stated one."""
        structures, dynamics = self._structures, self._dynamics
        if not structures and not needs_fitting(network):
            fit = Fit(with_dynamics(network, dynamics), dynamics=dynamics) if dynamics else None
            return Fitting(network, self._unknown_to_it), fit
        if set(structures) != set(network._by_name):
            raise CertificateError(OTHER_SIGNALS)
        with single_threaded_blas():
            fitting = Fitting(network, self._forgotten)
            banks = [one for one in structures.values() if isinstance(one, BankStructure)]
            if not banks:
                fit = (fitting.refit_as_released if self._is_of_0_2 else fitting.refit)(structures)
                closed = with_dynamics(fit.network, dynamics) if dynamics else fit.network
                return fitting, attrs.evolve(fit, network=closed, dynamics=dynamics)
            check = len(banks) == len(structures) and draw_check(fitting, banks[0].joint)
            if not check:
                raise CertificateError(
                    "its model is for outputs with a confidence set, and this problem's is not"
                )
            return fitting, closed_fit(
                check.models, structures, dynamics, plant_sets(check.models, structures)
            )

    @property
    def _unknown_to_it(self) -> Forgotten:
        """What the certificate of an ordinary network does not rely on."""
        return "model" if forgets_model(self.certificate) else "nothing"

    def _controller(self) -> Controller:
        """Return the feedback, over just the states that it keeps."""
        if not self._structures:
            return Controller(self._offered(), self.states, self.inputs, {}, self._dynamics)
        memories = {name: structure.memory for name, structure in self._structures.items()}
        return Controller.of(self._offered(), memories, self._dynamics)

    def save(self, path: PathLike) -> None:
        """Write the result, with its certificate, as JSON. An existing file is replaced in one step."""
        save_result(self, path)

    def _offered(self) -> Gains:
        gains = self.gains or self.uncertified_gains
        if gains is None:
            raise InputError(f"This result has no gains: its status is {self.status}. {self.message}".strip())
        return gains

    def __repr__(self) -> str:
        bound = "" if self.h2_bound is None else f", h2_bound={round_up(self.h2_bound)}"
        bound += "" if self.hinf_bound is None else f", hinf_bound={round_up(self.hinf_bound)}"
        message = f", message={self.message!r}" if self.message else ""
        return f"Result({self.status!r}, method={self.method!r}{bound}{message})"


def fingerprints(network: Network, gains: Gains, result: Result | None = None) -> dict[str, tuple[str, str]]:
    """Hash what each subsystem knows, and its controller."""
    hashed = {}
    for s in network:
        controller: list[Any] = [*attrs.astuple(gains[s.name], recurse=False)]
        if result is not None and s.name in result._structures:
            fitted_levels = result._levels.get(s.name) if s.operating_point == FIT else None
            # The digests of version 0.2.0 lack the field that it did not have.
            choices = attrs.astuple(
                result._structures[s.name], filter=lambda field, value: field.name != "covered" or value
            )
            controller += [choices, fitted_levels]
        for more in (result._dynamics, result._feedforward) if result is not None else ():
            controller += [attrs.astuple(more[s.name], recurse=False)] if s.name in more else []
        hashed[s.name] = fingerprint(s), digest(controller)
    return hashed


def require_undotted(signals: tuple[str, ...]) -> None:
    if dotted := [signal for signal in signals if "." in signal]:
        raise InputError(f"python-control allows no dot in a signal's name. Rename {listing(dotted)}.")


def round_up(bound: float, digits: int = 6) -> str:
    """Print a bound so that the printed number is a bound too."""
    text = f"{bound:.{digits}g}"
    if float(text) < bound:
        exponent = int(f"{bound:e}".split("e")[1])
        text = f"{float(text) + 10.0 ** (exponent + 1 - digits):.{digits}g}"
    return text
