"""Joining the results of several ranks."""

from collections.abc import Sequence
from typing import Any

import attrs

from h2synth._frozen import FrozenMapping
from h2synth.certificates.kinds import DistributedCertificate
from h2synth.errors import InputError
from h2synth.identification.confidence import weakest
from h2synth.results.result import Result


def join_shares(shares: Sequence[Result], order: Sequence[str]) -> Result:
    """Join certified shares that state the same bound, with the subsystems in this order."""
    certificates = [
        share.certificate for share in shares if isinstance(share.certificate, DistributedCertificate)
    ]
    if len(certificates) < len(shares) or any(
        (share.h2_bound, share.specifications) != (shares[0].h2_bound, shares[0].specifications)
        for share in shares
    ):
        raise InputError(
            "These results are not the certified shares of one design. Name the files of one run."
        )
    gains = {name: gain for share in shares for name, gain in (share.gains or {}).items()}
    certificate = _joined(certificates)
    structures = {name: one for share in shares for name, one in share._structures.items()}
    changed = {name for share in shares for name in share.changed or ()}
    position = {name: index for index, name in enumerate(order)}
    names = sorted(gains, key=lambda name: position.get(name, len(order)))
    return attrs.evolve(
        shares[0],
        gains=FrozenMapping({name: gains[name] for name in names}),
        certificate=certificate,
        changed=None if shares[0].changed is None else tuple(filter(changed.__contains__, names)),
        fingerprints={name: pair for share in shares for name, pair in share._fingerprints.items()},
        confidence=weakest(share.confidence for share in shares),
        structures={name: structures[name] for name in names if name in structures},
        levels={name: own for share in shares for name, own in share._levels.items()},
        # A distributed gain lists its subsystem's own states first.
        states=tuple(
            state for name in names for state in gains[name].states[: len(certificate.P.get(name, ()))]
        ),
        inputs=tuple(signal for name in names for signal in gains[name].inputs),
    )


def _joined(certificates: Sequence[DistributedCertificate]) -> DistributedCertificate:
    tables: dict[str, Any] = {
        field: {
            key: value for certificate in certificates for key, value in getattr(certificate, field).items()
        }
        for field in ("P", "weights", "supply", "edge_P")
    }
    seconds = [certificate.covariance for certificate in certificates if certificate.covariance is not None]
    return attrs.evolve(certificates[0], covariance=_joined(seconds) if seconds else None, **tables)
