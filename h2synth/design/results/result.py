"""The result of a design."""

from typing import Any, Literal, get_args

import attrs

from h2synth.certificates.kinds import Certificate, Proof, SampledCertificate
from h2synth.controllers.controller import Controller
from h2synth.controllers.feedforward import with_feedforward
from h2synth.controllers.gains import Gains, gain_matrix
from h2synth.core.arrays import Array
from h2synth.core.errors import InputError
from h2synth.core.immutable import FrozenMapping
from h2synth.core.storage import PathLike
from h2synth.core.text import round_up
from h2synth.design.results import verification, wording
from h2synth.design.results.assumptions import assumptions
from h2synth.design.results.writing import save_result
from h2synth.identification.equations.band import merged_intervals
from h2synth.identification.plant_model import PlantModel
from h2synth.model.forgetting import Forgotten
from h2synth.model.network import Network, require_network
from h2synth.model.preparation import Preparation
from h2synth.model.specifications import PLAIN, Specifications
from h2synth.sets.confidence import ConfidenceSet
from h2synth.solvers.interface import Round, Stop
from h2synth.validation.model_check import ModelCheck
from h2synth.validation.sampling import CONFIDENCE, Sampling

Status = Literal["certified", "no_guarantee", "infeasible", "not_converged", "solver_failed"]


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
        If certified: above the closed loop's H2 norm, for every plant that fits or as ``guarantee`` says.
    gains : mapping from subsystem to Gain, or None
        If certified.
    certificate : CentralizedCertificate, DistributedCertificate, the agents' localized certificate, or None
    uncertified_gains : mapping from subsystem to Gain, or None
        If the status is ``no_guarantee``.
    claim : float or None
        The bound that the method itself stated, which nothing has checked.
    policy : object or None
        Any law that the method runs in place of its gains. No guarantee covers it, and no file holds it.
    confidence : ConfidenceSet or None
        If the plants that fit are a confidence set: its probability, and whether that is approximate. It is
        that of the guarantee if this is a proof.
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
    pid : tuple of dict
        For PID loops: each one's ``input``, ``output``, ``kp``, ``ki``, ``kd`` and any ``tf``, in the
        log's units.
    history : tuple of Round
        With any attempts that failed before this one.
    seconds : float
    states, inputs : tuple of str
        The columns and rows of ``K``. They are those of :meth:`fitted`, so they include a dynamic
        controller's own, and any states of the plant's model that no gain reads.
    dt : float or None
        The controller's period. :class:`Auto` and :class:`PID` lengthen it if a log is sampled far too fast.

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
    claim: float | None = None
    policy: Any = None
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
    sampling: Sampling | None = None
    stopped_by: Stop | None = None
    pid: tuple[dict[str, Any], ...] = ()
    # Per subsystem of a fitted network: the structure chosen, and what the method forgot first.
    structures: Any = attrs.field(factory=dict, converter=FrozenMapping)
    forgotten: Forgotten = "nothing"
    # Per subsystem, its controller's states beside its memory, and its gain on the set points.
    dynamics: Any = attrs.field(factory=dict, converter=FrozenMapping)
    feedforward: Any = attrs.field(factory=dict, converter=FrozenMapping)
    # Per subsystem, the operating point of its own signals.
    levels: Any = attrs.field(factory=dict, converter=FrozenMapping)
    # The model that the gains are for, and then any other on whose draws they were checked.
    models: tuple[Any, ...] = ()
    preparation: Preparation = attrs.field(factory=Preparation)
    # The hooks that the method's class had overridden.
    hooks: tuple[str, ...] = ()
    # The assumptions that come from the problem.
    taken_on_trust: tuple[str, ...] = ()
    # Per subsystem, digests of what it knew and of the gain that it got.
    fingerprints: Any = attrs.field(factory=dict, converter=FrozenMapping)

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
    def model(self) -> PlantModel | None:
        """For outputs, the model that the controller is for. With measured states, the problem holds it."""
        return getattr(self.models[0], "given", self.models[0]) if self.models else None

    @property
    def guarantee(self) -> dict[str, Any] | None:
        """The ``kind``, ``proof`` or ``sampled``; and the latter's draws, probability and confidence."""
        refuted = self.model_check is not None and self.model_check.simpler
        if (own := self.sampling) and (refuted or isinstance(self.certificate, SampledCertificate)):
            return {
                "kind": "sampled",
                "draws": own.draws,
                "probability": own.probability,
                "confidence": CONFIDENCE,
            }
        return {"kind": "proof"} if isinstance(self.certificate, Proof) and not refuted else None

    @property
    def horizon(self) -> dict[str, Any] | None:
        """For outputs, sampled bounds over ``steps`` from rest: ``h2_bound``, and any ``over_no_control``."""
        keys = ("steps", "h2_bound", "over_no_control")
        return {key: getattr(self.sampling, key) for key in keys} if self.sampling else None

    @property
    def signals(self) -> dict[str, dict[str, float]]:
        """For outputs, each signal's expected ``rms`` in the steady state, and its sampled ``rms_bound``."""
        table = self.sampling.signals if self.sampling else {}
        return {name: {"rms": rms, "rms_bound": bound} for name, (rms, bound) in table.items()}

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
        return gain_matrix(self.offered_gains, self.states, self.inputs).toarray()

    @property
    def lags(self) -> dict[str, int]:
        """The lags of each subsystem that has outputs."""
        return {name: structure.lags for name, structure in self.structures.items() if structure.lags}

    @property
    def parameters(self) -> dict[str, dict[str, float]]:
        """After a design on equations: each unknown parameter's ``estimate``, ``low`` and ``high``.

        Each interval by itself holds its parameter with about the probability of ``confidence``.
        """
        return merged_intervals(getattr(one, "parameters", {}) for one in self.structures.values())

    @property
    def operating_point(self) -> dict[str, float]:
        """The stated or fitted levels from which the controller's signals are measured; zero if left out."""
        return {signal: level for own in self.levels.values() for signal, level in own.items()}

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What must be true for the bound to hold for the real plant, and whether the data test each."""
        return (*assumptions(self), *self.taken_on_trust)

    def controller(self, name: str = "controller") -> Any:
        """Return the python-control system from what is measured to the inputs, with the minus sign in it.

        It reads the states, or the outputs and then any disturbances, all measured from the operating
        point. Its signals have the network's names, so that ``control.interconnect`` closes the loop.
        """
        return self.feedback.system(self.dt, name)

    def fitted(self, network: Network) -> Network:
        """Return the ordinary network that the gains and the certificate are about.

        That is the network itself, unless it has outputs, a confidence set, integrators or the like.
        """
        require_network(network)
        changed = self.structures or self.dynamics or network.needs_fitting
        return verification.restored(self, network).fit.network if changed else network

    def verify(self, network: Network, *, exact: bool = False) -> float:
        """Check the certificate again, with no solver, and return the bound that it proves.

        Raises CertificateError if it fails, or if the network or the gains are not those of the design.
        With a confidence set, the controller must pass the check of the model class again too.

        With ``exact``, the certificate is checked in ball arithmetic instead, from the raw data and the
        definition of each built-in set. That needs python-flint. A set that you wrote raises InputError.
        A sampled guarantee has no proof to check in that way, and is tested on its stored draws as always.
        """
        return verification.verified(self, network, exact, always_check_model=False)[0]

    @property
    def feedback(self) -> Controller:
        """The feedback, over just the states that it keeps."""
        if not self.structures:
            return Controller(self.offered_gains, self.states, self.inputs, {}, self.dynamics)
        memories = {name: structure.memory for name, structure in self.structures.items()}
        return Controller.of(self.offered_gains, memories, self.dynamics)

    @property
    def installed(self) -> Controller:
        """The feedback together with the feedforward from any set points."""
        return with_feedforward(self.feedback, self.feedforward)

    def save(self, path: PathLike) -> None:
        """Write the result, with its certificate, as JSON. An existing file is replaced in one step."""
        save_result(self, path)

    @property
    def offered_gains(self) -> Gains:
        """The gains, certified or not."""
        gains = self.gains or self.uncertified_gains
        if gains is None:
            raise InputError(f"This result has no gains: its status is {self.status}. {self.message}".strip())
        return gains

    def _repr_html_(self) -> str:
        return wording.as_html(self)

    def __str__(self) -> str:
        return "\n".join(filter(None, wording.verdict(self)))

    def __repr__(self) -> str:
        bound = "" if self.h2_bound is None else f", h2_bound={round_up(self.h2_bound)}"
        bound += "" if self.hinf_bound is None else f", hinf_bound={round_up(self.hinf_bound)}"
        bound += f", guarantee={self.guarantee['kind']!r}" if self.guarantee else ""
        message = f", message={self.message!r}" if self.message else ""
        return f"Result({self.status!r}, method={self.method!r}{bound}{message})"
