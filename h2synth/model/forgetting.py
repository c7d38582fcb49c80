"""What the black-box methods forget, before anything is fitted."""

from typing import Any, Literal, get_args

import attrs
import numpy as np

from h2synth.core.errors import InputError, located
from h2synth.core.extensible import replace
from h2synth.core.immutable import remembered
from h2synth.core.linalg import norm2
from h2synth.data.dataset import joint_recording
from h2synth.model.equations.subsystem import without_equations
from h2synth.model.kinds import BlackBoxSubsystem, FittedSubsystem, OutputSubsystem, common_fields
from h2synth.model.network import Network, disturbance_matrix
from h2synth.model.subsystem import Subsystem
from h2synth.sets.quadratic import EnergyBound, NormBound
from h2synth.sets.samplewise import PerSampleBound
from h2synth.sets.uncertainty import UncertaintySet

Forgotten = Literal["nothing", "equations", "model", "graph"]


def as_forgotten(value: Any) -> Forgotten:
    if value not in get_args(Forgotten):
        raise InputError(f"What is forgotten is one of {get_args(Forgotten)}, not {value!r:.40}.")
    return value  # type: ignore[no-any-return]


def forgetting(network: Network, what: Forgotten) -> Network:
    """Return the network whole, without its equations, without all its models, or without its graph too."""
    return network if what == "nothing" else _without(network, what)


@remembered
def _without(network: Network, what: Forgotten) -> Network:
    if what != "graph":
        forget = forget_model if what == "model" else without_equations
        return attrs.evolve(network, subsystems=list(map(forget, network)))
    stated, network = network, forgetting(network, "model")
    if disturbance_matrix(stated).shape[1] < sum(s.B_d.shape[1] for s in stated) and any(
        s.channels != network[s.name].channels for s in stated
    ):
        raise InputError(
            "centralized-black-box would forget that disturbances are shared. Use another method."
        )
    data = joint_recording({s.name: s.data for s in network if s.data is not None})
    return attrs.evolve(network, subsystems=[_next_to_all(subsystem, network, data) for subsystem in network])


def _next_to_all(subsystem: Subsystem, network: Network, data: Any) -> Subsystem:
    s, others = subsystem, [other for other in network if other.name != subsystem.name]
    fields: dict[str, Any] = {
        "neighbors": {other.name: other.states for other in others},
        "neighbor_inputs": {other.name: other.inputs for other in others},
        "data": data,
        "sensor_error": {
            name: error
            for one in network
            for name, error in one.sensor_error.items()
            if name in network.position or name in s.disturbances
        },
    }
    if s.C is not None:
        place = {
            name: k for k, name in enumerate((*s.states, *(x for other in others for x in other.states)))
        }
        fields["C"] = s.C @ np.eye(len(place))[[place[name] for name in s.neighborhood[: s.C.shape[1]]]]
    if isinstance(s, OutputSubsystem):
        return replace(s, **fields)
    fields["prior"] = None
    return BlackBoxSubsystem(**common_fields(s) | fields)


@remembered
def forget_model(subsystem: Subsystem) -> Subsystem:
    """Return the subsystem as the black-box methods see it.

    A and B are forgotten, B_d becomes its norm times I, and the noise bound and the prior are
    widened so that they still hold. A fitted subsystem has been through this already.
    """
    if isinstance(subsystem, OutputSubsystem | FittedSubsystem):
        return without_equations(subsystem)
    with located(subsystem.mention):
        if subsystem.data is None or subsystem.noise is None:
            raise InputError(
                "A black-box method needs data and a noise bound. Add them, or use a gray-box method."
            )
    lft, noise, prior = subsystem.lft, subsystem.noise, subsystem.prior
    n, size = len(subsystem.states), norm2(subsystem.B_d)
    spherical = np.array_equal(subsystem.B_d, subsystem.B_d[0, 0] * np.eye(n))
    if not spherical and isinstance(noise, UncertaintySet):
        shape = (subsystem.B_d.shape[1], len(subsystem.data.steps(1)))
        noise = subsystem.recorded_noise
        noise = round_bound(noise.largest_norm(shape), noise.largest_sample_norm(shape), shape[1])
    identities = np.array_equal(lft.B_w, np.eye(n)) and np.array_equal(
        lft.uncertain_input, np.eye(lft.uncertain_input.shape[1])
    )
    if not (identities and lft.pattern.all() and not lft.known_part.any()):
        prior = None if prior is None or lft.is_known else NormBound(model_radius(subsystem))
    elif spherical:
        return subsystem
    B_d = subsystem.B_d if spherical else size * np.eye(n)
    changed = {
        "noise": noise,
        "prior": prior,
        "B_d": B_d,
        "channels": subsystem.channels if spherical else None,
    }
    return BlackBoxSubsystem(**common_fields(subsystem) | changed)


def model_radius(subsystem: Subsystem) -> float:
    """Bound the 2-norm of [A B] by the known part and the prior."""
    lft = subsystem.lft
    assert subsystem.prior is not None
    radius = subsystem.prior.restricted_to(lft.pattern).largest_norm(lft.pattern.shape)
    return norm2(lft.known_part) + norm2(lft.B_w) * radius * norm2(lft.uncertain_input)


def round_bound(radius: float, sample_radius: float | None, samples: int) -> UncertaintySet:
    """Return the noise set that keeps only the bounds on norms, and so survives any rotation."""
    if sample_radius is None:
        return EnergyBound(radius**2)
    per_sample = PerSampleBound(sample_radius)
    return (
        per_sample
        if radius**2 >= samples * sample_radius**2 * (1 - 1e-9)
        else per_sample & EnergyBound(radius**2)
    )
