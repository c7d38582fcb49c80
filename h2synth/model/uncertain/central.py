"""A whole network as one uncertain model, for the centralized methods."""

from collections.abc import Sequence

import attrs
import numpy as np

from h2synth.core import limits
from h2synth.core.arrays import Array
from h2synth.core.errors import InputError, located
from h2synth.core.immutable import remembered
from h2synth.core.linalg import block_diagonal, spans
from h2synth.data.dataset import joint_recording
from h2synth.model.data_matrices import DataMatrices
from h2synth.model.forgetting import forgetting, model_radius, round_bound
from h2synth.model.kinds import FittedSubsystem
from h2synth.model.lft import LFT
from h2synth.model.network import Network, disturbance_matrix
from h2synth.model.subsystem import Subsystem
from h2synth.model.uncertain.local import Channel, UncertainModel, condition, local_model
from h2synth.model.uncertain.multipliers import PriorMultiplier, data_cone
from h2synth.sets.multiplier import add_cones, congruent
from h2synth.sets.quadratic import EnergyBound, ball_cone
from h2synth.sets.uncertainty import UncertaintySet


@remembered
def separate_model(network: Network) -> UncertainModel:
    """Give each subsystem its own data multiplier."""
    return _with_channels(network, _own_channels(network, network.subsystems))


@remembered
def pooled_model(network: Network) -> UncertainModel:
    """The paper's method (iv): a block-diagonal Delta, with one data multiplier for the summed energy.

    Only plain energy bounds are pooled. Any other subsystem keeps its own multiplier.
    """
    pooled = pooled_subsystems(network)
    names = {subsystem.name for subsystem in pooled}
    channels = _own_channels(network, [subsystem for subsystem in network if subsystem.name not in names])
    return _with_channels(network, [*channels, _pooled_channel(network)] if pooled else channels)


@remembered
def pooled_subsystems(network: Network) -> list[Subsystem]:
    pooled = [s for s in network if type(s.consistent_plants.noise) is EnergyBound and s.data is not None]
    pooled = [s for s in pooled if not s.lft.is_known and not s.sensor_error]
    return pooled if len(pooled) > 1 else []


@remembered
def unstructured_evidence(network: Network) -> tuple[DataMatrices, UncertaintySet]:
    """Return the joint evidence of a network with its models forgotten, and the bound on all its noise."""
    network, radii, sample_radii = forgetting(network, "model"), [], []
    evidence = _joint_evidence(network)
    for subsystem in network:
        plants = subsystem.consistent_plants
        assert plants.noise is not None and plants.evidence is not None
        radii.append(plants.noise.largest_norm(plants.evidence.noise_shape))
        sample_radii.append(plants.noise.largest_sample_norm(plants.evidence.noise_shape))
    sample_radius = None if None in sample_radii else float(np.linalg.norm(np.array(sample_radii)))
    return evidence, round_bound(float(np.linalg.norm(radii)), sample_radius, evidence.Z.shape[1])


@remembered
def unstructured_model(network: Network) -> UncertainModel:
    """The paper's method (iii): all of the network's [A B] is unknown, and so is the graph."""
    if all(isinstance(subsystem, FittedSubsystem) for subsystem in network):
        # The fit has already made every subsystem a neighbour of all others.
        return separate_model(network)
    known, stated, network = network, disturbance_matrix(network), forgetting(network, "model")
    model = _with_channels(network, _own_channels(network, []))
    if stated.shape[1] < sum(subsystem.B_d.shape[1] for subsystem in known):
        # A round B_d for each subsystem does not cover a disturbance that they share.
        model = attrs.evolve(model, B_d=np.hstack([model.B_d, stated.toarray()]))
    evidence, noise = unstructured_evidence(known)
    n, width = model.known.shape
    change, cones = np.zeros((n, width)), [data_cone(evidence, noise)]
    for subsystem in network:
        change[np.ix_(*_place(network, subsystem))] = subsystem.consistent_plants.member
    if all(subsystem.prior is not None for subsystem in network):
        cones.append(
            ball_cone(np.zeros((n, width)), sum(model_radius(subsystem) ** 2 for subsystem in network))
        )
    blame = (
        f"The data do not determine a model of the whole network: that needs excitation rank {width}, "
        f"from {evidence.Z.shape[1]} samples. Record more, or use a distributed method."
    )
    return attrs.evolve(
        model, channels=(condition(add_cones(cones), change, np.eye(width), evidence.state_size, blame),)
    )


MODELS = {"separate": separate_model, "pooled": pooled_model, "unstructured": unstructured_model}


def _place(network: Network, subsystem: Subsystem) -> tuple[Array, Array]:
    return network.locate(subsystem.states), network.locate(subsystem.signal_names)


def _require_small(network: Network) -> int:
    """Return the number of states and inputs, unless that is too many for dense matrices."""
    remedy = "Use a distributed method."
    limits.require_at_most("The number of states", len(network.states), limits.CENTRALIZED_STATES, remedy)
    return len(network.states) + len(network.inputs)


def _own_channels(network: Network, subsystems: Sequence[Subsystem]) -> list[Channel]:
    width = _require_small(network)
    return [c.embedded(*_place(network, s), width) for s in subsystems for c in local_model(s).channels]


def _with_channels(network: Network, channels: Sequence[Channel]) -> UncertainModel:
    known = network.stacked(s.lft.known_part for s in network).toarray()
    output = network.stacked(s.performance_map for s in network).toarray()
    B_d = disturbance_matrix(network).toarray()
    evidence = [subsystem.consistent_plants.evidence for subsystem in network]
    size = (
        None if None in evidence else np.concatenate([one.state_size for one in evidence if one is not None])
    )
    return UncertainModel(known, B_d, output, len(network.inputs), tuple(channels), size)


@remembered
def pooled_evidence(network: Network) -> tuple[DataMatrices, EnergyBound, Array, Array]:
    """Return the stacked evidence and noise bound, each subsystem's rows of the merged z, and z."""
    subsystems = pooled_subsystems(network)
    plants = [subsystem.consistent_plants for subsystem in subsystems]
    parts = [one.evidence for one in plants if one.evidence is not None]
    samples = max(part.M.shape[1] for part in parts)

    def stack(matrices: Sequence[Array]) -> Array:
        return np.vstack([np.pad(matrix, ((0, 0), (0, samples - matrix.shape[1]))) for matrix in matrices])

    Z, Z_error = stack([part.Z for part in parts]), np.concatenate([part.Z_error for part in parts])
    z = network.stacked(s.lft.uncertain_input[: None if s in subsystems else 0] for s in network).toarray()
    # Neighbours record the same states. Only a prior can tell two copies apart, so without one they merge.
    bounded = [one.prior is not None for one in plants for _ in one.lft.C_z]
    owners = [r if flag else -1 for r, flag in enumerate(bounded)]
    first: dict[tuple[int, bytes, bytes], int] = {}
    source = [first.setdefault((owners[r], z[r].tobytes(), Z[r].tobytes()), r) for r in range(len(z))]
    kept = np.array(list(first.values()))
    copies = (np.array(source)[:, None] == kept).astype(float)
    evidence = DataMatrices(
        (stack([part.M for part in parts]), Z[kept]),
        np.concatenate([part.M_error for part in parts]),
        (copies * Z_error[:, None]).max(axis=0),
        block_diagonal([part.B_d for part in parts]),
        np.concatenate([part.state_size for part in parts]),
    )
    energy = sum(
        one.noise.largest_norm(part.noise_shape) ** 2 for one, part in zip(plants, parts) if one.noise
    )
    return evidence, EnergyBound(energy), copies, z[kept]


def _pooled_channel(network: Network) -> Channel:
    subsystems, (evidence, noise, copies, z) = pooled_subsystems(network), pooled_evidence(network)
    plants = [subsystem.consistent_plants for subsystem in subsystems]
    parts = [one.evidence for one in plants if one.evidence is not None]
    cones = [data_cone(evidence, noise)]
    rows, columns = spans(len(part.M) for part in parts), spans(len(part.Z) for part in parts)
    for subsystem, row, column in zip(subsystems, rows, columns):
        if subsystem.consistent_plants.prior is not None:
            with located(subsystem.mention):
                cone = PriorMultiplier(subsystem).cone((len(subsystem.states), len(subsystem.lft.C_z)))
            cones.append(congruent(cone, block_diagonal([copies[column].T, np.eye(len(evidence.M))[:, row]])))
    change = block_diagonal([one.lft.B_w @ one.member for one in plants]) @ copies
    blame = (
        f"With one data multiplier, the data must excite all {len(z)} signals at once, and they do not. "
        "Record more, give priors, or use one data multiplier per subsystem."
    )
    channel = condition(add_cones(cones), change, z, evidence.state_size, blame)
    return attrs.evolve(channel, rows=network.locate([state for s in subsystems for state in s.states]))


def _joint_evidence(network: Network) -> DataMatrices:
    """Join the subsystems' recordings, which must be of the same experiment."""
    names = (*network.states, *network.inputs)
    joint = joint_recording({s.name: s.data for s in network if s.data is not None}).select(names)
    rounding = joint.rounding.copy()
    for subsystem in network:
        evidence = subsystem.consistent_plants.evidence
        assert evidence is not None
        # A black box has z = (x_N, u), so this is the rounding that its own data were found to have.
        columns = _place(network, subsystem)[1]
        rounding[columns, 0] = np.maximum(rounding[columns, 0], evidence.Z_error)
    joint = joint.altered(predicted=len(network.states))
    if len(joint.steps(1)) == 0:
        raise InputError("No step has all the network's signals present. Use a distributed method.")
    unknown = LFT.from_entries(np.full((joint.predicted, len(names)), np.nan), np.zeros((joint.predicted, 0)))
    return DataMatrices.of(unknown, block_diagonal([s.B_d for s in network]), joint, rounding[:, 0])
