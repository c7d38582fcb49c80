"""Noise sets and priors as tables of the problem file."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from h2synth.core.arrays import Array, as_array, require_keys
from h2synth.core.errors import InputError, located
from h2synth.model.problem_file.keys import NOISE_KEYS, PRIOR_KEYS
from h2synth.sets.confidence import ConfidenceSet
from h2synth.sets.hull import ConvexHull
from h2synth.sets.quadratic import CrossCovarianceBound, EnergyBound, NormBound, QuadraticBound
from h2synth.sets.samplewise import BoxBound, PerChannelBound, PerSampleBound
from h2synth.sets.structured import BlockDiagonal, IntervalBound, RepeatedScalar
from h2synth.sets.uncertainty import Intersection, UncertaintySet


def read_noise(table: Any) -> UncertaintySet | ConfidenceSet:
    require_keys(table, NOISE_KEYS, "noise")
    with located("noise"):
        if _has(table, ("confidence",), "asymptotic"):
            if bounds := [key for key in table if key not in ("confidence", "asymptotic")]:
                raise InputError(
                    f"confidence takes the place of a bound, so it cannot go with {bounds[0]}. Keep one."
                )
            return ConfidenceSet(table["confidence"], table.get("asymptotic", False))
        single: dict[str, Any] = {
            "energy": EnergyBound,
            "per_sample": PerSampleBound,
            "per_channel": PerChannelBound,
            "cross_covariance": CrossCovarianceBound,
        }
        parts: list[UncertaintySet] = [kind(table[key]) for key, kind in single.items() if key in table]
        if "box" in table:
            width = as_array(table["box"], "box")
            if (width < 0).any():
                raise InputError("box holds half-widths, which must be at least 0.")
            parts.append(BoxBound(-width, width))
        if _has(table, ("lower", "upper")):
            parts.append(BoxBound(table["lower"], table["upper"]))
        if "vertices" in table:
            parts.append(ConvexHull(table["vertices"]))
        if _has(table, ("Q", "R"), "S"):
            parts.append(QuadraticBound(table["Q"], table.get("S"), table["R"]))
        return _together(parts)


def read_prior(table: Any) -> UncertaintySet:
    require_keys(table, PRIOR_KEYS, "prior")
    with located("prior"):
        parts: list[UncertaintySet] = []
        if _has(table, ("norm",), "nominal"):
            parts.append(NormBound(table["norm"], _zero_where_known(table.get("nominal", 0.0), "nominal")))
        if _has(table, ("lower", "upper")):
            lower, upper = (as_array(table[key], key, allow_nan=True) for key in ("lower", "upper"))
            if lower.shape == upper.shape and (np.isnan(lower) != np.isnan(upper)).any():
                raise InputError(
                    "lower and upper must have nan in the same places, where the entry is known."
                )
            parts.append(IntervalBound(_zero_where_known(lower, "lower"), _zero_where_known(upper, "upper")))
        if "repeated" in table:
            if as_array(table["repeated"], "repeated").shape != (2,):
                raise InputError("repeated must be [lower, upper].")
            parts.append(RepeatedScalar(*table["repeated"]))
        if "vertices" in table:
            parts.append(ConvexHull(table["vertices"]))
        if "blocks" in table:
            parts.append(_read_blocks(table["blocks"]))
        return _together(parts)


def _read_blocks(blocks: Any) -> BlockDiagonal:
    if not isinstance(blocks, list) or not all(
        isinstance(block, dict) and "shape" in block for block in blocks
    ):
        raise InputError("blocks must be a list such as [{shape = [1, 2], norm = 0.5}].")
    priors = [read_prior({key: value for key, value in block.items() if key != "shape"}) for block in blocks]
    return BlockDiagonal([(prior, block["shape"]) for prior, block in zip(priors, blocks)])


def _zero_where_known(value: Any, field: str) -> Array:
    return np.nan_to_num(as_array(value, field, allow_nan=True))


def _has(table: Mapping[str, Any], required: tuple[str, ...], optional: str = "") -> bool:
    given = [key for key in (*required, optional) if key in table]
    for key in required:
        if given and key not in table:
            raise InputError(f"{given[0]} needs {key} beside it.")
    return bool(given)


def _together(parts: list[UncertaintySet]) -> UncertaintySet:
    if not parts:
        raise InputError("it is empty. Give a bound, or remove it.")
    return parts[0] if len(parts) == 1 else Intersection(parts)


def set_table(uncertainty: UncertaintySet | ConfidenceSet, allowed: Collection[str]) -> dict[str, Any]:
    """Return the keys that describe a built-in set."""
    s: Any = uncertainty
    if type(s) is Intersection:
        tables = [set_table(part, allowed) for part in s.parts]
        table = {key: value for own in tables for key, value in own.items()}
        if len(table) == sum(map(len, tables)):
            return table
    forms = {
        ConfidenceSet: lambda: {"confidence": s.probability} | ({"asymptotic": True} if s.asymptotic else {}),
        EnergyBound: lambda: {"energy": s.energy},
        PerSampleBound: lambda: {"per_sample": s.bound},
        PerChannelBound: lambda: {"per_channel": s.energies},
        CrossCovarianceBound: lambda: (
            {"cross_covariance": s.bound} | ({"signals": s.signals} if s.signals else {})
        ),
        NormBound: lambda: {"norm": s.norm} | ({"nominal": s.nominal} if s.nominal.any() else {}),
        QuadraticBound: lambda: {"Q": s.Q, "R": s.R} | ({} if s.S is None else {"S": s.S}),
        ConvexHull: lambda: {"vertices": s.vertices},
        RepeatedScalar: lambda: {"repeated": [s.lower, s.upper]},
        BlockDiagonal: lambda: {
            "blocks": [{"shape": shape, **set_table(own, allowed)} for own, shape in s.blocks]
        },
        BoxBound if "box" in allowed else IntervalBound: lambda: {"lower": s.lower, "upper": s.upper},
    }
    if type(s) in forms and set(table := forms[type(s)]()) <= set(allowed):
        return table
    raise InputError(
        f"{type(s).__name__} has no form in this place of a problem file. Keep this problem in code."
    )
