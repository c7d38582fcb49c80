"""Writing a result file: JSON, described in docs/files.md."""

import json
from collections.abc import Mapping
from typing import Any

import attrs

from h2synth.certificates.kinds import (
    CentralizedCertificate,
    Certificate,
    LocalizedCertificate,
    SampledCertificate,
)
from h2synth.controllers.gains import Gains
from h2synth.core.storage import PathLike, write_atomically
from h2synth.model.specifications import Specifications
from h2synth.version import __version__

# Every result has keys that the first reader of format 1 would skip, and one with a model those of format 3.
FORMATS, MODEL_KEYS = (1, 2, 3), ("model", "reference_model")
SAMPLING_KEYS = ("attempt", "draws", "probability", "unexcited", "exposed")
PLAIN_FIELDS = {"ran": str, "solver": str, "message": str, "converged": bool, "interrupted": bool}


def save_result(result: Any, path: PathLike) -> None:
    """Write one top-level key per line, with the verdict first."""
    has_filter, has_margin = any("tf" in one for one in result.pid), getattr(result.certificate, "margin", 0)
    is_third = result.models or result.sampling or result.preparation or has_filter or has_margin
    content = {
        "format": 3 if is_third else 2,
        "status": result.status,
        "method": result.method,
        "h2_bound": result.h2_bound,
        "guarantee": result.guarantee,
        "horizon": result.horizon,
        "signals": result.signals or None,
        "sampling": result.sampling and {key: getattr(result.sampling, key) for key in SAMPLING_KEYS},
        **_claims_content(result.specifications),
        **{
            field: getattr(result, field)
            for field in (*PLAIN_FIELDS, "changed", "stopped_by", "seconds", "dt", "states", "inputs")
        },
        "pid": result.pid or None,
        "claim": result.claim,
        "hooks": result.hooks or None,
        "preparation": attrs.asdict(result.preparation) | {"faulty": dict(result.preparation.faulty)}
        if result.preparation
        else None,
        **_evidence_content(result),
        "written_by": f"h2synth {__version__}",
        "gains": _gains_content(result.gains),
        "uncertified_gains": _gains_content(result.uncertified_gains),
        "certificate": _certificate_content(result.certificate),
        "structures": {name: attrs.asdict(one) for name, one in result.structures.items()} or None,
        "dynamics": {name: attrs.asdict(one) for name, one in result.dynamics.items()} or None,
        "feedforward": _gains_content(result.feedforward or None),
        "forgotten": result.forgotten if result.structures else None,
        "fingerprints": dict(result.fingerprints),
        "history": [
            attrs.asdict(entry, filter=lambda field, value: field.name != "note" or value)
            for entry in result.history
        ],
        **{key: model.stored().record() for key, model in zip(MODEL_KEYS, result.models)},
    }
    lines = [
        f"{json.dumps(key)}: {json.dumps(value, allow_nan=False, default=lambda array: array.tolist())}"
        for key, value in content.items()
        if value is not None
    ]
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def _claims_content(claims: Specifications) -> dict[str, Any]:
    """Each claim stands once, so that the number that is read is the one that is checked."""
    return {
        "hinf_bound": claims.hinf,
        "decay": claims.decay,
        "input_rms": dict(claims.input_rms) if isinstance(claims.input_rms, Mapping) else claims.input_rms,
        "objective": None if claims.objective == "h2" else claims.objective,
    }


def _evidence_content(result: Any) -> dict[str, Any]:
    confidence, check = result.confidence, result.model_check
    return {
        "confidence": confidence and confidence.probability,
        "approximate": confidence and confidence.asymptotic,
        "assumptions": result.assumptions if result.certified else None,
        "taken_on_trust": result.taken_on_trust or None,
        "model_check": check and attrs.asdict(check),
        "parameters": result.parameters or None,
        "operating_point": dict(result.levels) or None,
    }


def _gains_content(gains: Gains | None) -> dict[str, Any] | None:
    return (
        None if gains is None else {name: attrs.asdict(gain, recurse=False) for name, gain in gains.items()}
    )


def _certificate_content(certificate: Certificate | None) -> dict[str, Any] | None:
    if certificate is None:
        return None
    if isinstance(certificate, SampledCertificate):
        return {"kind": "sampled"}
    if isinstance(certificate, LocalizedCertificate):
        return {"kind": "localized", "hops": certificate.hops, "horizon": certificate.horizon}
    second = (
        {} if certificate.covariance is None else {"covariance": _certificate_content(certificate.covariance)}
    )
    if isinstance(certificate, CentralizedCertificate):
        fields = {field: getattr(certificate, field) for field in ("P", "weights", "uncertainty")}
        sectors = {"sectors": dict(certificate.sectors)} if certificate.sectors else {}
        return {"kind": "centralized", **fields, **sectors, **second}
    return {
        **second,
        "kind": "distributed",
        "black_box": bool(certificate.black_box),
        **({"margin": certificate.margin} if certificate.margin else {}),
        "P": dict(certificate.P),
        "weights": dict(certificate.weights),
        "supply": [[*edge, matrix] for edge, matrix in certificate.supply.items()],
        "edge_P": [[*edge, matrix] for edge, matrix in certificate.edge_P.items()],
    }
