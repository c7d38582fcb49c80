"""The networks of a comparison: recorded ones, or experiments on a plant."""

import itertools
import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from h2synth.core.errors import InputError, input_error
from h2synth.core.extensible import replace
from h2synth.data.dataset import Dataset
from h2synth.evaluation.plants.plant import Plant
from h2synth.model.equations.subsystem import without_equations
from h2synth.model.network import Network, require_network
from h2synth.model.problem_file.reading import load_problem
from h2synth.model.subsystem import Subsystem
from h2synth.sets.confidence import ConfidenceSet
from h2synth.sets.uncertainty import UncertaintySet


@np.random.bit_generator.ISpawnableSeedSequence.register
class DataSeed(int):
    """A seed that is an int for arithmetic, and a SeedSequence for NumPy's generators.

    The plant may have been drawn from the same number, so the data take a stream of their own.
    """

    @cached_property
    def sequence(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(int(self), spawn_key=(1,))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.sequence, name)


@attrs.frozen(eq=False)
class Case:
    """How to get one network. With no ``source``, it is the plant's own experiment with these options."""

    label: str
    source: Any
    noise: Any
    options: Mapping[str, Any]
    # Each log is cut to so many rows, and its subsystems may be stripped of their equations.
    length: int | None = None
    keeps_equations: bool = True

    @property
    def is_recorded(self) -> bool:
        """Whether it is the same at any noise energy."""
        return isinstance(self.source, Network | str | os.PathLike)

    def network(self, plant: Plant | None, energy: float, seed: int) -> Network:
        """Build it afresh, so that no method gains from another's cached work."""
        if isinstance(self.source, Network):
            network = self.source
        elif self.is_recorded:
            network = load_problem(self.source)
        elif plant is None:
            raise InputError("With no plant, each experiment must be a Network or a problem file.")
        else:
            network = (self.source or Plant.experiment)(plant, energy, DataSeed(seed), **self.options)
        require_network(network)
        if self.noise is None and self.length is None and network is not self.source:
            return network
        own = (s if self.keeps_equations else without_equations(s) for s in network)
        return Network(
            [replace(s, noise=self._noise_of(s, energy), data=self._log_of(s)) for s in own], network.dt
        )

    def at_lengths(self, lengths: list[int], has_equations: bool) -> Iterator["Case"]:
        endings = {True: "with equations", False: "without equations"} if has_equations else {True: ""}
        for (kept, ending), length in itertools.product(endings.items(), lengths):
            label = ", ".join(filter(None, [self.label, ending]))
            yield attrs.evolve(self, label=label, length=length, keeps_equations=kept)

    def _log_of(self, subsystem: Subsystem) -> Dataset | None:
        if (log := subsystem.data) is None or self.length is None:
            return log
        if self.length > log.signals.shape[1]:
            raise input_error(
                subsystem.mention,
                f"its log has {log.signals.shape[1]:,} rows, fewer than the length {self.length:,}.",
            )
        return log.excerpt(self.length, 0)

    def _noise_of(self, subsystem: Any, energy: float) -> Any:
        if self.noise is None or subsystem.data is None:
            return subsystem.noise
        return self.noise(subsystem, energy) if callable(self.noise) else self.noise


def cases(experiments: Any, noise_sets: Any, options: Mapping[str, Any]) -> list[Case]:
    """Pair each experiment with each noise set."""
    kinds: dict[str, tuple[Any, Any, str]] = {
        "experiments": (experiments, Network | str | os.PathLike, "networks, problem files"),
        "noise_sets": (noise_sets, UncertaintySet | ConfidenceSet, "noise sets"),
    }
    for field, (table, kind, wanted) in kinds.items():
        valid = (
            isinstance(table, Mapping)
            and table
            and all(isinstance(v, kind) or callable(v) for v in table.values())
        )
        if table is not None and not (valid and all(isinstance(label, str) for label in table)):
            raise InputError(f"{field} must map labels to {wanted} or functions.")
    return [
        Case(", ".join(filter(None, [first, second])), source, noise, options)
        for first, source in (experiments or {"": None}).items()
        for second, noise in (noise_sets or {"": None}).items()
    ]
