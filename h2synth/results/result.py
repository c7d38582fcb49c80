"""The result of a design."""

from typing import Any, Literal, get_args

import attrs
import numpy as np

from h2synth._arrays import Array
from h2synth._frozen import FrozenMapping
from h2synth._storage import PathLike
from h2synth.certificates.check import check_certificate
from h2synth.certificates.gains import Gains, gain_matrix
from h2synth.certificates.kinds import Certificate
from h2synth.errors import CertificateError, InputError, listing
from h2synth.solvers.interface import Round
from h2synth.subsystems.fingerprint import digest, fingerprint
from h2synth.subsystems.network import Network, require_network

Status = Literal["certified", "no_guarantee", "infeasible", "not_converged", "solver_failed"]
# Another machine may round the same bound differently in its last digits.
BOUND_ROUNDING = 1e-12


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Result:
    """The outcome of a design.

    Attributes
    ----------
    status : str
        ``certified``, ``infeasible``, ``not_converged``, ``solver_failed``, or ``no_guarantee`` for
        gains that come without a certificate.
    h2_bound : float or None
        If certified: above the closed loop's H2 norm for every plant that fits.
    gains : mapping from subsystem to Gain, or None
        If certified.
    certificate : CentralizedCertificate, DistributedCertificate or None
    uncertified_gains : mapping from subsystem to Gain, or None
        If the status is ``no_guarantee``.
    converged : bool
        False if the solver stopped early, so that a lower bound may exist.
    interrupted : bool
        Whether Ctrl-C stopped it.
    method, solver, message : str
    history : tuple of Round
    seconds : float
    states, inputs : tuple of str
        The columns and rows of ``K``.
    dt : float or None
    """

    status: Status
    method: str
    solver: str = ""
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
    def rounds(self) -> int:
        """The solver's rounds, over all stages."""
        return sum({entry.stage: entry.number for entry in self.history}.values())

    @property
    def K(self) -> Array:
        """The network's dense gain, with u = -K x as in ``control.dlqr``."""
        return gain_matrix(self._offered(), self.states, self.inputs).toarray()

    def controller(self, name: str = "controller") -> Any:
        """Return the static python-control system from the states to the inputs, with the minus sign in it.

        Its signals have the network's names, so that ``control.interconnect`` closes the loop.
        """
        import control

        K = self.K
        require_undotted((*self.states, *self.inputs))
        empty = np.zeros((0, 0)), np.zeros((0, K.shape[1])), np.zeros((len(K), 0))
        names = {"inputs": list(self.states), "outputs": list(self.inputs), "name": name}
        return control.ss(*empty, -K, self.dt or True, **names)

    def verify(self, network: Network) -> float:
        """Check the certificate again, with no solver, and return the bound that it proves.

        Raises CertificateError if it fails, or if the network or the gains are not those of the design.
        """
        require_network(network)
        if self.gains is None or self.certificate is None or self.h2_bound is None:
            raise CertificateError(f"the result has no certificate (its status is {self.status})")
        if set(self.gains) != set(network._by_name) or (self.states, self.inputs) != (
            network.states,
            network.inputs,
        ):
            raise CertificateError("the result is for other subsystems or signals (or is one rank's share)")
        current = fingerprints(network, self.gains)
        for part, what in enumerate(["data, model or bounds", "gains"]):
            changed = [name for name, pair in self._fingerprints.items() if current[name][part] != pair[part]]
            if changed:
                raise CertificateError(f"the {what} of {listing(changed)} have changed since the design")
        try:
            bound = check_certificate(network, self.gains, self.certificate)
        except InputError as error:
            raise CertificateError(str(error)) from None
        if not bound <= self.h2_bound * (1 + BOUND_ROUNDING):
            raise CertificateError(
                f"the certificate proves only {bound:.9g}, not the stated {self.h2_bound:.9g}"
            )
        return bound

    def save(self, path: PathLike) -> None:
        """Write the result, with its certificate, as JSON. An existing file is replaced in one step."""
        # Imported here because the file's reader builds results.
        from h2synth.results.file import save_result

        save_result(self, path)

    def _offered(self) -> Gains:
        gains = self.gains or self.uncertified_gains
        if gains is None:
            raise InputError(f"This result has no gains: its status is {self.status}. {self.message}".strip())
        return gains

    def __repr__(self) -> str:
        bound = "" if self.h2_bound is None else f", h2_bound={round_up(self.h2_bound)}"
        message = f", message={self.message!r}" if self.message else ""
        return f"Result({self.status!r}, method={self.method!r}{bound}{message})"


def fingerprints(network: Network, gains: Gains) -> dict[str, tuple[str, str]]:
    """Hash what each subsystem knows, and its gain."""
    return {s.name: (fingerprint(s), digest(attrs.astuple(gains[s.name], recurse=False))) for s in network}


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
