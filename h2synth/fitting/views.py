"""What the black-box methods forget, before anything is fitted."""

from typing import Any, Literal

import attrs
import numpy as np

from h2synth._extensible import replace
from h2synth.errors import InputError
from h2synth.subsystems.dataset import joint_recording
from h2synth.subsystems.interface import Subsystem
from h2synth.subsystems.kinds import BlackBoxSubsystem, common_fields
from h2synth.subsystems.network import Network, black_box_view, disturbance_matrix
from h2synth.subsystems.outputs import OutputSubsystem

Forgotten = Literal["nothing", "model", "graph"]


def forgetting(network: Network, what: Forgotten) -> Network:
    """Return the network with nothing forgotten, without its models, or without its graph as well."""
    if what == "nothing":
        return network
    stated, network = network, black_box_view(network)
    if what == "model":
        return network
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
            if name in network._position or name in s.disturbances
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
