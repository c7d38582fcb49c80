"""Reading a result file. That runs no code from it."""

import json
from collections.abc import Mapping
from typing import Any

import attrs

from h2synth.certificates.kinds import (
    CentralizedCertificate,
    Certificate,
    DistributedCertificate,
    LocalizedCertificate,
    SampledCertificate,
)
from h2synth.controllers.controller import Dynamics, Memory
from h2synth.controllers.filter_bank import Bank, as_bank
from h2synth.controllers.gains import Gain, Gains
from h2synth.controllers.pid import as_loops
from h2synth.core import limits
from h2synth.core.arrays import as_count, as_names, as_number
from h2synth.core.errors import InputError, located
from h2synth.core.immutable import FrozenMapping
from h2synth.core.storage import PathLike, read_bytes
from h2synth.design.results.result import Result
from h2synth.design.results.writing import FORMATS, MODEL_KEYS, PLAIN_FIELDS
from h2synth.identification.armax.structures import Structure
from h2synth.identification.equations.band import Band, EquationStructure
from h2synth.identification.multiscale.sets import BankStructure, NominalStructure
from h2synth.identification.stored import read_model
from h2synth.model.forgetting import as_forgotten
from h2synth.model.preparation import Preparation
from h2synth.model.specifications import UNIT_GAIN, Specifications
from h2synth.sets.confidence import ConfidenceSet
from h2synth.solvers.interface import Round, Stop
from h2synth.validation.model_check import ModelCheck
from h2synth.validation.sampling import Sampling


def _claims(content: dict[str, Any]) -> Specifications:
    stated = {key: content[key] for key in ("decay", "input_rms", "objective") if key in content}
    return Specifications(hinf=content.get("hinf_bound"), **stated)


def load_result(path: PathLike) -> Result:
    """Read a result file. It is only a claim until :meth:`Result.verify` has checked it."""
    with located(str(path)):
        content = read_json(path)
        version = content.get("format")
        if version not in FORMATS or isinstance(version, bool):
            newer = isinstance(version, int) and version > max(FORMATS)
            remedy = "Upgrade h2synth." if newer else "Is this a result file?"
            raise InputError(f"format must be 1, 2 or 3, not {version!r}. {remedy}")
        try:
            return _result(content)
        except InputError:
            raise
        except KeyError as error:
            raise InputError(
                f"the key {error} is missing. Write the file again with h2synth design."
            ) from None
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(f"a value has the wrong form ({error}). Write the file again.") from None


def load_gains(path: PathLike) -> Gains:
    """Read the gains of a result file, or of any JSON file with the same ``gains`` key."""
    with located(str(path)):
        content = read_json(path)
        try:
            return _gains(content.get("gains") or content["uncertified_gains"])
        except (KeyError, TypeError, AttributeError):
            raise InputError(
                'it needs "gains": {NAME: {"inputs": [...], "states": [...], "K": [[...]]}}.'
            ) from None


def read_json(path: PathLike) -> dict[str, Any]:
    raw = read_bytes(path, limits.RESULT_FILE_BYTES)
    try:
        content = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"this is not valid JSON ({error}). Name a file that h2synth design wrote."
        ) from None
    if not isinstance(content, dict):
        raise InputError("this JSON holds no object. Name a file that h2synth design wrote.")
    return content


def _result(content: dict[str, Any]) -> Result:
    for field, kind in {"method": str, "status": str, **PLAIN_FIELDS}.items():
        if not isinstance(content.get(field, kind()), kind):
            raise InputError(f"{field} must be of type {kind.__name__}.")
    readers: dict[str, Any] = {
        "h2_bound": lambda value: as_number(value, "h2_bound"),
        "claim": lambda value: as_number(value, "claim"),
        "seconds": lambda value: as_number(value, "seconds"),
        "dt": lambda value: as_number(value, "dt", positive=True),
        "states": lambda value: as_names(value, "states"),
        "taken_on_trust": lambda value: as_names(value, "taken_on_trust"),
        "hooks": lambda value: as_names(value, "hooks"),
        "changed": lambda value: as_names(value, "changed"),
        "inputs": lambda value: as_names(value, "inputs"),
        "pid": lambda table: tuple(loop.row for loop in as_loops(table)),
        "gains": _gains,
        "uncertified_gains": _gains,
        "certificate": lambda value: attrs.evolve(_certificate(value), specifications=_claims(content)),
        "history": lambda entries: tuple(map(_round, entries)),
        "fingerprints": lambda table: {
            name: (str(known), str(gain)) for name, (known, gain) in table.items()
        },
        "confidence": lambda value: ConfidenceSet(value, content.get("approximate", False)),
        "model_check": _model_check,
        "sampling": lambda value: Sampling(
            **value,
            **content["horizon"],
            signals={
                name: (own["rms"], own["rms_bound"]) for name, own in content.get("signals", {}).items()
            },
        ),
        "structures": lambda table: {name: _structure(one) for name, one in table.items()},
        "dynamics": lambda table: {name: Dynamics(**one) for name, one in table.items()},
        "feedforward": _gains,
        "forgotten": as_forgotten,
        "stopped_by": Stop,
        "preparation": lambda table: Preparation(**table),
        "operating_point": lambda table: {
            name: {signal: as_number(level, "operating_point", signed=True) for signal, level in own.items()}
            for name, own in table.items()
        },
        **PLAIN_FIELDS,
    }
    fields = {key: read(content[key]) for key, read in readers.items() if content.get(key) is not None}
    fields["levels"] = fields.pop("operating_point", {})
    with located("model"):
        fields["models"] = tuple(read_model(content[key]) for key in MODEL_KEYS if content.get(key))
    gains = fields.get("gains") or fields.get("uncertified_gains") or {}
    if "fingerprints" in fields and fields["fingerprints"] and set(fields["fingerprints"]) != set(gains):
        raise InputError("gains and fingerprints name different subsystems. Write the file again.")
    for signals in ("states", "inputs"):
        fields.setdefault(
            signals, tuple(dict.fromkeys(s for gain in gains.values() for s in getattr(gain, signals)))
        )
    return Result(status=content["status"], method=content["method"], **fields)


def _model_check(content: dict[str, Any]) -> ModelCheck:
    norms = {
        key: as_number(content[key], key)
        for key in ("h2_norm", "uncontrolled_h2_norm")
        if content.get(key) is not None
    }
    stated = content.get("h2_range")
    low, high = (as_number(end, "h2_range") for end in stated or (0, 0))
    return ModelCheck(
        content["status"],
        content["message"],
        **norms,
        h2_range=(low, high) if stated and "h2_norm" in norms else None,
        simpler=bool(content.get("simpler")),
        draws=as_count(content.get("draws", 0), "draws", 0),
    )


def _structure(content: dict[str, Any]) -> Structure | BankStructure | NominalStructure:
    with located("structures"):
        if "band" in content:
            memory, bank = Memory(**content["memory"]), as_bank(content["bank"])
            stated = {key: content[key] for key in ("free", "joint", "held", "share", "parameters")}
            return EquationStructure(memory, bank, band=content["band"] and Band(**content["band"]), **stated)
        if "bank" in content and "free" not in content:
            return NominalStructure(
                Memory(**content["memory"]),
                as_bank(content["bank"]),
                bool(content["joint"]),
                content["parameters"],
            )
        if "bank" in content:
            choices = (content[key] for key in ("free", "joint", "held"))
            return BankStructure(Memory(**content["memory"]), Bank(**content["bank"]), *choices)
        stated = {key: content[key] for key in ("lags", "noise_filter", "direct")}
        later = {"covered": content.get("covered", False), "places": content.get("places", 0)}
        return Structure(Memory(**content["memory"]), **stated, **later)


def _round(entry: dict[str, Any]) -> Round:
    bound = None if entry["bound"] is None else as_number(entry["bound"], "bound")
    seconds, estimate = as_number(entry["seconds"], "seconds"), as_number(entry["estimate"], "estimate")
    texts = str(entry["stage"]), str(entry.get("note", ""))
    return Round(as_count(entry["number"], "number", 0), seconds, estimate, bound, *texts)


def _gains(content: Mapping[str, Any]) -> Gains:
    gains = {}
    for name, gain in content.items():
        with located(f"gains.{name}"):
            gains[name] = Gain(gain["inputs"], gain["states"], gain["K"])
    return FrozenMapping(gains)


def _certificate(content: dict[str, Any]) -> Certificate:
    with located("certificate"):
        second: Any = None
        if "covariance" in content:
            second = attrs.evolve(_certificate(content["covariance"]), specifications=UNIT_GAIN)
        if content["kind"] == "centralized":
            return CentralizedCertificate(
                content["P"],
                content["weights"],
                content["uncertainty"],
                covariance=second,
                sectors=content.get("sectors", {}),
            )
        if content["kind"] == "localized":
            return LocalizedCertificate(content["hops"], content["horizon"])
        if content["kind"] == "sampled":
            return SampledCertificate()
        if content["kind"] != "distributed":
            raise InputError(
                f"kind is centralized, distributed, localized or sampled, not {content['kind']!r}."
            )
        supply, edge_P = ({(str(i), str(j)): m for i, j, m in content[key]} for key in ("supply", "edge_P"))
        return DistributedCertificate(
            content["P"],
            content["weights"],
            supply,
            edge_P,
            content["black_box"],
            covariance=second,
            margin=content.get("margin", 0.0),
        )
