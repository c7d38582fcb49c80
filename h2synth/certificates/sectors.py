"""Where the sectors of a fitted network read its signals, and where they act."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from h2synth.certificates.dissipation import Form
from h2synth.certificates.kinds import CentralizedCertificate, Certificate
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.model.network import Network
from h2synth.model.sectors import Sector, load_state


class SectorLoop(NamedTuple):
    """Each sector has a free variable v: by how much its signal departs from that of the linear plant.

    ``pushed`` adds v to (x, u), and ``read`` gives z from (x, u) before any clipping.
    """

    sectors: Mapping[str, Sector]
    pushed: Array
    read: Array

    @classmethod
    def of(cls, network: Network) -> "SectorLoop":
        sectors, width = network.sectors, len(network.position)
        pushed, read = np.zeros((width, len(sectors))), np.zeros((len(sectors), width))
        for k, (name, sector) in enumerate(sectors.items()):
            # A controller that clips knows that it does, and its filters follow the input as applied.
            is_clipped = any(name in s.stated.limits for s in network)
            copies = [f"{name}[{s.name}]" for s in network if name in s.stated.disturbances]
            pushed[network.locate(copies or [name if is_clipped else load_state(name)]), k] = 1
            read[k, network.locate(list(sector.of or [name]))] = list(sector.of.values()) or 1
        return cls(sectors, pushed, read)

    @property
    def middles(self) -> Array:
        return np.array([sum(one.slopes) / 2 - one.nominal for one in self.sectors.values()])

    @property
    def radii(self) -> Array:
        return np.array([(one.slopes[1] - one.slopes[0]) / 2 for one in self.sectors.values()])

    def closed(self, K: Array, x: Array, v: Array) -> tuple[Array, Array]:
        """Return the (x, u) that the plant feels, and z, in the variables in which x and v are given."""
        felt, clipped = np.split(self.pushed @ v, [len(x)])
        signals = np.vstack([x + felt, -K @ (x + felt)])
        return signals + np.vstack([0 * x, clipped]), self.read @ signals

    def add_multipliers(self, form: Form, weights: Array, z: Array, v: Array) -> None:
        """Add terms that are never negative within the sectors."""
        form.add(np.diag(weights), self.radii[:, None] * z)
        form.add(-np.diag(weights), v - self.middles[:, None] * z)


def require_sectors_covered(network: Network, certificate: Certificate) -> None:
    weights = certificate.sectors if isinstance(certificate, CentralizedCertificate) else {}
    if weights.keys() != network.sectors.keys():
        raise CertificateError("it does not have one multiplier for each sector")
    if weights and certificate.specifications.input_rms is not None:
        raise CertificateError("it cannot bound the inputs of a loop with sectors")
