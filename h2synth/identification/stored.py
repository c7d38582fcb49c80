"""Models that are made of local predictors, and their record in a result file."""

import base64
import hashlib
import json
import math
import zlib
from collections import ChainMap
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from h2synth.controllers.filter_bank import as_bank
from h2synth.core.arrays import Array, as_array, as_count, as_names, as_number
from h2synth.core.limits import RESULT_FILE_BYTES, require_at_most
from h2synth.identification.linear_plant import LinearPlant
from h2synth.identification.plant_model import PlantModel, Setting
from h2synth.identification.predictors import LocalPredictor, joined_plant
from h2synth.model.network import Network

PARTS, TABLES = ("predictors", "tested"), ("sizes", "levels", "shifts")


class PredictorModel(PlantModel):
    """The built-in models. Nothing but a request for the whole plant joins their parts."""

    kind = ""
    predictors: Sequence[LocalPredictor]
    # Whether one fit is for all subsystems at once.
    joint = False

    @cached_property
    def nominal(self) -> Any:  # type: ignore[override]
        return self.plant.system(self.setting.dt)

    @cached_property
    def plant(self) -> LinearPlant:
        return joined_plant(self.predictors)

    def draw_predictors(self, count: int, rng: np.random.Generator) -> Sequence[LocalPredictor]:
        """Return the parts with so many draws. By default those are picked among the ones that they hold."""
        picks = np.resize(rng.permutation(len(self.predictors[0].draws)), count)
        return [attrs.evolve(one, draws=one.draws[picks], roots=one.roots[picks]) for one in self.predictors]

    def draw_plants(self, count: int, rng: np.random.Generator) -> list[LinearPlant]:
        parts = self.draw_predictors(count, rng)
        return [joined_plant(parts, number) for number in range(count)]

    @property
    def local_models(self) -> dict[str, PlantModel]:
        parts = () if self.joint else self.predictors
        return {one.name: StoredModel(self.kind, self.description, self.setting, [one]) for one in parts}

    def stored(self) -> "StoredModel":
        """Return what a result file keeps of it."""
        return StoredModel(
            self.kind, self.description, self.setting, self.predictors, self.joint, self.remarks
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return read_model, (self.stored().record(),)

    def of(self, network: Network) -> PlantModel:
        return self


@attrs.define(eq=False, repr=False, slots=False)
class StoredModel(PredictorModel):
    """A model apart from its log. It draws among the plants that it has kept."""

    kind: str
    description: str
    setting: Setting
    predictors: Sequence[LocalPredictor]
    joint: bool = False
    remarks: str = ""
    # The same parts, with the draws on which the controller was tested.
    tested: Sequence[LocalPredictor] = ()
    # For equations, the maxima of the likelihood that each part has found.
    maxima: dict[str, Any] = attrs.field(factory=dict)
    # For a user's model, its nominal plant and then those on which the controller was tested.
    plants: Sequence[LinearPlant] = ()
    # Whether its record was as it had been written.
    is_intact: bool = True

    @cached_property
    def plant(self) -> LinearPlant:
        return self.plants[0] if self.plants else joined_plant(self.predictors)

    def draw_plants(self, count: int, rng: np.random.Generator) -> list[LinearPlant]:
        if len(self.plants) < 2:
            return super().draw_plants(count, rng)
        return [self.plants[k + 1] for k in np.resize(rng.permutation(len(self.plants) - 1), count).tolist()]

    def stored(self) -> "StoredModel":
        return self

    def record(self) -> dict[str, Any]:
        record = {key: getattr(self, key) for key in ("kind", "description", "joint", "remarks", "maxima")}
        record |= {key: list(map(_part_record, getattr(self, key))) for key in PARTS}
        record |= {"setting": attrs.asdict(self.setting), "plants": list(map(_plant_record, self.plants))}
        return record | {"digest": _digest(record) if self.is_intact else ""}


def read_model(record: dict[str, Any]) -> StoredModel:
    fields, setting = {key: value for key, value in record.items() if key != "digest"}, record["setting"]
    is_intact = record["digest"] == _digest(fields)
    for key in TABLES:
        setting = setting | {
            key: {x: as_number(value, key, signed=True) for x, value in setting[key].items()}
        }
    fields |= {key: list(map(_read_part, record[key])) for key in PARTS}
    fields |= {"setting": Setting(**setting), "plants": list(map(_read_plant, record["plants"]))}
    as_count(len(fields["predictors"]), "The number of predictors")
    return StoredModel(**fields, is_intact=is_intact)


def joined_shares(shares: Sequence[StoredModel]) -> StoredModel:
    """Join the parts that several ranks have stored."""
    tables: Any = {key: dict(ChainMap(*(getattr(one.setting, key) for one in shares))) for key in TABLES}
    fields: Any = {key: [part for one in shares for part in getattr(one, key)] for key in PARTS}
    fields |= {
        "maxima": dict(ChainMap(*(one.maxima for one in shares))),
        "is_intact": all(one.is_intact for one in shares),
    }
    return attrs.evolve(shares[0], setting=attrs.evolve(shares[0].setting, **tables), **fields)


def _digest(record: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:32]


def _part_record(part: LocalPredictor) -> dict[str, Any]:
    """A draw's distance from the mean needs no more than single precision."""
    return attrs.asdict(part) | {
        "mean": part.mean.tolist(),
        "root": part.root.tolist(),
        "draws": _packed(part.draws - part.mean, "<f4"),
        "roots": _packed(part.roots - part.root, "<f4"),
    }


def _read_part(record: dict[str, Any]) -> LocalPredictor:
    stacks: Any = {
        key: _unpacked(record[key], "<f4") + as_array(record[center], center)
        for key, center in [("draws", "mean"), ("roots", "root")]
    }
    return LocalPredictor(**record | stacks | {"bank": as_bank(record["bank"])})


def _plant_record(plant: LinearPlant) -> dict[str, Any]:
    system = np.block([[plant.A, plant.B], [plant.C, plant.D]])
    return {"inputs": plant.inputs, "outputs": plant.outputs, "system": _packed(system, "<f8")}


def _read_plant(record: dict[str, Any]) -> LinearPlant:
    inputs, outputs = (as_names(record[key], key) for key in ("inputs", "outputs"))
    system = _unpacked(record["system"], "<f8")
    n = as_count(len(system) - len(outputs), "a plant's number of states")
    system = system.reshape(n + len(outputs), n + len(inputs))
    return LinearPlant(system[:n, :n], system[:n, n:], system[n:, :n], system[n:, n:], inputs, outputs)


def _packed(array: Array, number: str) -> dict[str, Any]:
    return {
        "shape": array.shape,
        "data": base64.b64encode(zlib.compress(array.astype(number).tobytes(), 1)).decode(),
    }


def _unpacked(record: dict[str, Any], number: str) -> Array:
    size = math.prod(as_count(length, "shape") for length in record["shape"]) * np.dtype(number).itemsize
    require_at_most("The size of an array", size, RESULT_FILE_BYTES, "Write the file again.")
    try:
        raw = zlib.decompressobj().decompress(base64.b64decode(record["data"]), size)
    except zlib.error as error:
        raise ValueError(error) from None
    return as_array(np.frombuffer(raw, number).reshape(record["shape"]), "an array")
