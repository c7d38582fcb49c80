"""Joining the results of several ranks."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from h2synth.certificates.kinds import (
    CentralizedCertificate,
    Certificate,
    DistributedCertificate,
    LocalizedCertificate,
    SampledCertificate,
)
from h2synth.core.errors import InputError
from h2synth.core.immutable import FrozenMapping
from h2synth.design.results.result import Result
from h2synth.identification.stored import joined_shares
from h2synth.sets.confidence import weakest
from h2synth.validation.sampling import weakest_sampling


def join_shares(shares: Sequence[Result], order: Sequence[str]) -> Result:
    """Join certified shares that state the same bound, with the subsystems in this order."""
    kinds = {type(share.certificate) for share in shares}
    if len(shares) == 1 and kinds <= {CentralizedCertificate, SampledCertificate}:
        return shares[0]
    certificates: list[Any] = [share.certificate for share in shares]
    if kinds not in ({DistributedCertificate}, {LocalizedCertificate}, {SampledCertificate}) or any(
        (share.h2_bound, share.specifications) != (shares[0].h2_bound, shares[0].specifications)
        for share in shares
    ):
        raise InputError(
            "These results are not the certified shares of one design. Name the files of one run."
        )
    gains = {name: gain for share in shares for name, gain in (share.gains or {}).items()}
    states = {name: own for share in shares for name, own in _own_states(share).items()}
    if kinds == {LocalizedCertificate}:
        certificate: Certificate = LocalizedCertificate(
            *np.max([(c.hops, c.horizon) for c in certificates], axis=0).tolist()
        )
    else:
        certificate = certificates[0] if kinds == {SampledCertificate} else _joined(certificates)
    tests = [share.sampling for share in shares if share.sampling]
    structures = {name: one for share in shares for name, one in share.structures.items()}
    changed = {name for share in shares for name in share.changed or ()}
    position = {name: index for index, name in enumerate(order)}
    names = sorted(gains, key=lambda name: position.get(name, len(order)))
    return attrs.evolve(
        shares[0],
        gains=FrozenMapping({name: gains[name] for name in names}),
        certificate=certificate,
        sampling=weakest_sampling(tests) if tests else None,
        changed=None if shares[0].changed is None else tuple(filter(changed.__contains__, names)),
        fingerprints={name: pair for share in shares for name, pair in share.fingerprints.items()},
        taken_on_trust=tuple(dict.fromkeys(text for share in shares for text in share.taken_on_trust)),
        confidence=weakest(share.confidence for share in shares),
        structures={name: structures[name] for name in names if name in structures},
        models=tuple(
            map(joined_shares, zip(*([model.stored() for model in share.models] for share in shares)))
        ),
        levels={name: own for share in shares for name, own in share.levels.items()},
        dynamics={name: own for share in shares for name, own in share.dynamics.items()},
        feedforward={name: own for share in shares for name, own in share.feedforward.items()},
        states=tuple(state for name in names for state in states[name]),
        inputs=tuple(signal for name in names for signal in gains[name].inputs),
    )


def _own_states(share: Result) -> dict[str, tuple[str, ...]]:
    """A distributed gain lists its subsystem's own states first, and a subsystem its outputs."""
    gains = share.gains or {}
    if isinstance(share.certificate, DistributedCertificate):
        return {name: gain.states[: len(share.certificate.P.get(name, ()))] for name, gain in gains.items()}
    firsts = {one.memory.outputs[0]: name for name, one in share.structures.items() if one.memory.outputs}
    states, name = dict.fromkeys(gains, tuple[str, ...]()), ""
    for state in share.states:
        name = firsts.get(state, name)
        states[name] = (*states.get(name, ()), state)
    return states


def _joined(certificates: Sequence[DistributedCertificate]) -> DistributedCertificate:
    tables: dict[str, Any] = {
        field: {
            key: value for certificate in certificates for key, value in getattr(certificate, field).items()
        }
        for field in ("P", "weights", "supply", "edge_P")
    }
    seconds = [certificate.covariance for certificate in certificates if certificate.covariance is not None]
    tables["margin"] = min(certificate.margin for certificate in certificates)
    return attrs.evolve(certificates[0], covariance=_joined(seconds) if seconds else None, **tables)
