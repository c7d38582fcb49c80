"""What a user may ask of the closed loop beside a small H2 norm."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import attrs

from h2synth.core.arrays import as_number, require_keys
from h2synth.core.errors import InputError, listing
from h2synth.core.immutable import FrozenMapping
from h2synth.model.network import Network

OBJECTIVES = ("h2", "hinf")


def _decay(value: Any) -> float | None:
    if value is not None and not as_number(value, "decay", positive=True) <= 1:
        raise InputError(f"decay is a factor per step, above 0 and at most 1, not {value}.")
    return value and float(value)


def _level(value: Any) -> float | None:
    return None if value is None else as_number(value, "hinf", positive=True)


def _limits(value: Any) -> Any:
    if isinstance(value, Mapping):
        limits = {
            name: as_number(limit, f"input_rms of {name!r}", positive=True) for name, limit in value.items()
        }
        return FrozenMapping(limits) or None
    return None if value is None else as_number(value, "input_rms", positive=True)


@attrs.frozen(kw_only=True)
class Specifications:
    r"""Further demands, which the certificate proves for every plant that fits.

    With :math:`r` the decay and :math:`\gamma` the H-infinity level, the certificate shows

    .. math:: V(x^+) / r^2 - V(x) + |y|^2 - \gamma^2 |d|^2 < 0.

    Parameters
    ----------
    decay : float, optional
        Every pole of the closed loop lies within this radius.
    input_rms : float, or mapping from input to float, optional
        A limit on each input's root mean square in closed-loop operation, in the log's units.
    hinf : float, optional
        A limit on the H-infinity norm from the disturbance to the weighted signals.
    objective : {"h2", "hinf"}
        The bound to minimise. Both are certified.

    References
    ----------
    Scherer, Gahinet and Chilali, "Multiobjective output-feedback control via LMI optimization",
    IEEE Transactions on Automatic Control 42(7), 1997, doi:10.1109/9.599969.

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2), (2, 3)])
    >>> method = h2.DistributedGrayBox(specifications=h2.Specifications(decay=0.9))
    >>> plant.decay_rate(method.design(plant.experiment(0.01))) < 0.9
    True
    """

    decay: float | None = attrs.field(default=None, converter=_decay)
    input_rms: Any = attrs.field(default=None, converter=_limits, hash=False)
    hinf: float | None = attrs.field(default=None, converter=_level)
    objective: str = "h2"

    def __attrs_post_init__(self) -> None:
        if self.objective not in OBJECTIVES:
            raise InputError(f"objective is one of {OBJECTIVES}, not {self.objective!r}.")


PLAIN = Specifications()
# A covariance certificate proves this of the loop with no output, so that P^-1 exceeds the state's
# covariance.
UNIT_GAIN = Specifications(hinf=1.0)


def rms_limits(specifications: Specifications, inputs: Iterable[str]) -> dict[str, float]:
    """Return the limits of those of these inputs that have one."""
    stated = specifications.input_rms
    if isinstance(stated, Mapping):
        return {name: stated[name] for name in inputs if name in stated}
    return {} if stated is None else dict.fromkeys(inputs, stated)


def require_known_inputs(specifications: Specifications, inputs: Collection[str]) -> None:
    if isinstance(specifications.input_rms, Mapping):
        require_keys(specifications.input_rms, inputs, "input_rms")


def has_disturbance_terms(specifications: Specifications) -> bool:
    """Tell whether the disturbance itself enters the inequalities."""
    return bool(specifications.hinf or specifications.input_rms or specifications.objective == "hinf")


def sharing_refusal_reason(specifications: Specifications, network: Network) -> str:
    """Say why agents cannot prove these, if they cannot. Each takes its disturbance as its own.

    A process that does not see the whole network must suspect every named channel.
    """
    counts = Counter(channel for subsystem in network for channel in subsystem.channels or ())
    shared = [channel for channel, count in counts.items() if count > 1 or not network.host.holds_all]
    if not (shared and has_disturbance_terms(specifications)):
        return ""
    return f"agents cannot bound hinf or input_rms with shared disturbances ({listing(shared)})"
