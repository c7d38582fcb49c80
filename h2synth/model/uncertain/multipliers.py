"""The paper's transformed multipliers, which describe B_w Delta."""

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.core.arrays import Array, Shape
from h2synth.core.errors import InputError, input_error
from h2synth.core.linalg import block_diagonal, identity, nonzero, power_of_two, triangular_factor
from h2synth.model.data_matrices import DataMatrices
from h2synth.model.subsystem import Subsystem
from h2synth.sets.multiplier import (
    Cone,
    Constraint,
    Entries,
    Multiplier,
    Weights,
    congruent,
    make_cone,
    recentered,
    unfactored,
)
from h2synth.sets.uncertainty import UncertaintySet, is_built_in
from h2synth.sets.validity import find_violation

# Samples that a user's multiplier must survive before a certificate rests on it.
SPOT_CHECKS = 8


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class DataMultiplier(Multiplier):
    """[[-Z, 0], [M, B_d]] P_d [[-Z, 0], [M, B_d]]', for P_d in the cone of the subsystem's noise set.

    It describes B_w Delta, and is widened so that it also covers the rounding of the data.
    """

    subsystem: Subsystem

    def _cone(self, shape: Shape) -> Cone:
        plants = self.subsystem.consistent_plants
        if plants.evidence is None or plants.noise is None:
            raise input_error(self.subsystem.mention, "a data multiplier needs data and a noise bound.")
        cone = data_cone(plants.evidence, plants.noise)
        return cone if plants.evidence.sensors is None else cone + sensor_cone(plants.evidence, plants.noise)


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class PriorMultiplier(Multiplier):
    """diag(I, B_w) P diag(I, B_w)', for P in the cone of the subsystem's prior. It describes B_w Delta."""

    subsystem: Subsystem

    def _cone(self, shape: Shape) -> Cone:
        lft, prior = self.subsystem.lft, self.subsystem.consistent_plants.prior
        if prior is None:
            raise input_error(self.subsystem.mention, "a prior multiplier needs a prior and unknown entries.")
        cone = trusted_cone(prior, lft.pattern.shape)
        return congruent(cone, block_diagonal([identity(len(lft.C_z)), lft.B_w]))


def trusted_cone(uncertainty: UncertaintySet, shape: Shape) -> Cone:
    """Return a set's cone; one that a user wrote is first tried on members of the set."""
    cone = uncertainty.multiplier.cone(shape)
    if not is_built_in(uncertainty):
        violation = find_violation(cone, uncertainty, shape, SPOT_CHECKS, np.random.default_rng(0))
        if violation is not None:
            raise InputError(
                f"The multiplier {type(uncertainty.multiplier).__name__} is not valid for its set: "
                f"{violation[0]}. Run check_multiplier on it."
            )
    return cone


def data_cone(evidence: DataMatrices, noise: UncertaintySet) -> Cone:
    """Carry the noise set's cone over to B_w Delta, allowing for rounding (docs/mathematics.md).

    The exact data are G + H, with G = [-Z; M] recorded and H bounded row by row. For 0 < alpha < 1,
    (G + H) Q (G + H)' <= (1 - alpha) G Q G' - (1/alpha - 1) H Q H', and the last term is below a
    diagonal matrix. Cross terms with S are bounded entry by entry.
    """
    channels, samples = evidence.noise_shape
    cone = unfactored(trusted_cone(noise, evidence.noise_shape))
    weight, inner_row, inner_column, value = cone.entries
    row, column = inner_row % cone.size, inner_column % cone.size
    error = np.concatenate([evidence.Z_error, evidence.M_error])
    size, count = len(error), len(cone.weights)

    alpha, beta = young_factors(evidence, noise)
    in_Q, in_S = (row < samples) & (column < samples), (row < samples) & (column >= samples)
    coupled = np.bincount(row[in_Q & (row != column)], minlength=samples) > 0
    # For a semidefinite matrix, sum_kl |Q_kl| is at most the number of coupled rows times the trace.
    on_diagonal = in_Q & (row == column)
    spread = np.where(coupled[row[on_diagonal]], np.count_nonzero(coupled), 1)
    H_weight = (1 / alpha - 1) * np.bincount(weight[on_diagonal], -value[on_diagonal] * spread, count + 1)

    weights, summand = cone.weights, cone.summand
    magnitude = np.where(weights.nonnegative[weight[in_S]], weight[in_S], count)
    H_weight = H_weight + np.bincount(magnitude, np.abs(value[in_S]), count + 1) / beta
    if (magnitude == count).any():
        signed = np.unique(weight[in_S][magnitude == count])
        weights, summand = _with_magnitude(weights, signed), np.append(summand, summand[signed[0]])

    rounded = cone.size * len(cone.centers) + np.arange(size)
    entries = [
        (weight, inner_row, inner_column, np.where(in_Q, (1 - alpha) * value, value)),
        (magnitude, inner_column[in_S], inner_column[in_S], beta * np.abs(value[in_S])),
        (np.arange(count + 1)[:, None], rounded, rounded, H_weight[:, None] * size * error**2),
    ]
    outer, n_z = np.zeros((size, samples + channels)), len(evidence.Z)
    outer[:n_z, :samples], outer[n_z:, :samples], outer[n_z:, samples:] = (
        -evidence.Z,
        evidence.M,
        evidence.B_d,
    )
    return make_cone(
        size,
        Entries.join(entries),
        weights,
        summand,
        np.concatenate([recentered(cone, outer), identity(size)], 1),
    )


def young_factors(evidence: DataMatrices, noise: UncertaintySet) -> tuple[float, float]:
    """Any alpha and beta are valid; these balance the two costs. Powers of two reproduce everywhere."""
    size, radius = len(evidence.Z) + len(evidence.M), noise.largest_norm(evidence.noise_shape)
    beta = _power_of_two(np.sqrt(size) * np.linalg.norm(np.abs(evidence.split[0]) @ evidence.M_error))
    alpha = _power_of_two(np.sqrt(evidence.Z.shape[1]) * beta / radius) if radius > 0 else 0.5
    return min(max(alpha, 2.0**-30), 0.5), beta


def sensor_cone(evidence: DataMatrices, noise: UncertaintySet) -> Cone:
    """Describe B_w Delta when the residual is the noise plus the sensors' errors (docs/mathematics.md).

    With G = [-Z; M], [Delta I] G is a sum of terms [Delta I] H_c E_c with E_c E_c' <= I. So its square
    is below the sum of r_c H_c H_c' whenever the 1 / r_c add up to at most 1, which is diag(r) >= 1 1'.
    """
    assert evidence.sensors is not None
    samples, sensors = evidence.M.shape[1], evidence.sensors[:, evidence.sensors.any(axis=0)]
    disturbance = np.pad(
        noise.largest_norm(evidence.noise_shape) * evidence.B_d, ((len(evidence.Z), 0), (0, 0))
    )
    terms = [*(np.sqrt(samples) * sensors).T[..., None], *([disturbance] if disturbance.any() else [])]
    G = triangular_factor(np.vstack([-evidence.Z, evidence.M]))
    owner = np.repeat(np.arange(len(terms) + 1), [block.shape[1] for block in (G, *terms)])
    place, every = np.arange(len(owner)), np.arange(len(terms) + 1)
    matrices = np.array([-np.ones((len(terms),) * 2), *map(np.diag, np.eye(len(terms)))])
    weights = Weights(every == 0, (Constraint(every, matrices),), np.where(every, 1.1 * len(terms), 1.0))
    entries = Entries.join([(owner, place, place, np.where(owner, 1.0, -1.0))])
    return make_cone(len(G), entries, weights, outer=np.hstack([G, *terms]))


def _with_magnitude(weights: Weights, signed: Array) -> Weights:
    """Add one weight that is at least the magnitude of each of the signed ones."""
    pair = np.array([np.diag([1.0, -1.0]), np.eye(2)])
    bounds = tuple(Constraint(np.array([k, len(weights)]), pair) for k in signed)
    interior = np.append(weights.interior, 2 * nonzero(np.abs(weights.interior[signed]).max()))
    return Weights(np.append(weights.nonnegative, False), weights.constraints + bounds, interior)


def _power_of_two(value: float | np.floating) -> float:
    return float(power_of_two(np.maximum(value, 1e-100)))
