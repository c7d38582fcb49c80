"""Running methods on the same simulated or recorded problems, and scoring them."""

import inspect
import itertools
import math
import os
import platform
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from h2synth.core.arrays import as_count, as_number
from h2synth.core.errors import InputError, input_error
from h2synth.core.extensible import replace
from h2synth.core.threads import cores, single_threaded_blas
from h2synth.data.dataset import Dataset
from h2synth.design.method import SynthesisMethod
from h2synth.design.methods.catalog import COMPARED_BY_DEFAULT, make_method
from h2synth.design.pipeline import options_of
from h2synth.evaluation.comparison.table import Attempt, Comparison
from h2synth.evaluation.plants.plant import DEFAULT_SAMPLES, Plant
from h2synth.model.equations.subsystem import without_equations
from h2synth.model.network import Network, require_network
from h2synth.model.problem_file.reading import load_problem
from h2synth.model.specifications import PLAIN
from h2synth.model.subsystem import Subsystem
from h2synth.sets.confidence import ConfidenceSet
from h2synth.sets.uncertainty import UncertaintySet

DEFAULT_NOISE_ENERGY = 1e-3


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


def compare(
    plant: Plant | Callable[[int], Plant] | None,
    methods: Any = COMPARED_BY_DEFAULT,
    *,
    noise_energies: Iterable[float] | float | None = None,
    seeds: Iterable[int] = (0,),
    executor: Executor | None = None,
    progress: Callable[[Attempt], None] | None = None,
    experiments: Mapping[str, Any] | None = None,
    noise_sets: Mapping[str, Any] | None = None,
    lengths: Iterable[int] | None = None,
    **experiment: Any,
) -> Comparison:
    """Run methods on the same data, and score their gains on the true plant.

    Parameters
    ----------
    plant : Plant, a function from a seed to a Plant, or None
        With None, the experiments are recorded ones, and the rows have bounds but no true cost.
    methods : sequence of SynthesisMethod or names, or a mapping from labels to them
        By default the paper's five, ``structured``, ``distributed-refined`` and ``least-squares-lqr``.
        For a plant with measurements, the default leaves out ``model-based``, and the optimum is LQG.
    noise_energies : sequence of float
        By default 0.001, or for a plant with measurements its own level of noise. Its bounds are scaled to
        that level.
    seeds : sequence of int
    executor : concurrent.futures.Executor, optional
        Runs the attempts, with the same rows as in series.
    progress : function, optional
        Called with each finished :class:`Attempt`.
    experiments : mapping from label to Network, problem file or function, optional
        In place of :meth:`Plant.experiment`. A function is called as that is, with ``(plant, noise_energy,
        seed)``. That seed is an int, from which NumPy's generators draw another stream than the plant's. A
        network or a file runs once for each seed, and its ``noise_energy`` is nan.
    noise_sets : mapping from label to noise set or function, optional
        Each replaces the noise set of every experiment. A function is called with ``(subsystem,
        noise_energy)``.
    lengths : sequence of int, optional
        Design from the first so many rows of each log. An experiment with equations then runs with and
        without them, which shows what they are worth.
    **experiment
        Passed on to :meth:`Plant.experiment`, or to the functions in its place.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2), (2, 3)])
    >>> sets = {"loose": h2.EnergyBound(1.0), "tight": h2.EnergyBound(0.01)}
    >>> loose, tight = h2.compare(plant, ["structured"], noise_energies=0.01, noise_sets=sets)
    >>> tight.h2_norm < tight.h2_bound < loose.h2_bound
    True
    """
    labelled = _labelled(methods)
    if not isinstance(seeds, Iterable):
        raise InputError("seeds must be a sequence, such as range(5).")
    plants = {
        seed: plant(seed) if callable(plant) else plant for seed in (as_count(s, "a seed", 0) for s in seeds)
    }
    measured = any(isinstance(one, Plant) and one.stations for one in plants.values())
    if (measured or plant is None) and methods is COMPARED_BY_DEFAULT:
        labelled = {label: method for label, method in labelled.items() if not method.needs_model}
    if noise_energies is None:
        noise_energies = experiment.get("samples", DEFAULT_SAMPLES) if measured else DEFAULT_NOISE_ENERGY
    energies = [as_number(energy, "a noise energy", positive=measured) for energy in _several(noise_energies)]
    if not (plants and energies and labelled) or not all(
        isinstance(one, Plant) or plant is None for one in plants.values()
    ):
        raise InputError("compare needs a Plant, and at least one method, noise energy and seed.")
    try:
        inspect.signature(Plant.experiment).bind(None, 0.0, 0, **(experiment if experiments is None else {}))
    except TypeError as error:
        raise InputError(f"compare {error}.") from None
    tasks, specified = [], any(options_of(method).specifications != PLAIN for method in labelled.values())
    first = next(iter(plants.values()))
    for case in _checked(cases(experiments, noise_sets, experiment), lengths, first, energies[0]):
        levels = [math.nan] if case.is_recorded else energies
        for energy, (seed, one), (label, method) in itertools.product(
            levels, plants.items(), labelled.items()
        ):
            row = Attempt(label, energy, seed, "error", experiment=case.label, length=case.length)
            tasks.append((row, method, one, one.optimal_h2_norm if one else None, case, specified))
    futures = [] if executor is None else [executor.submit(_attempt, *task) for task in tasks]
    rows = []
    try:
        for index, task in enumerate(tasks):
            try:
                rows.append(futures[index].result() if futures else _attempt(*task))
            except Exception as error:
                rows.append(attrs.evolve(task[0], message=f"{type(error).__name__}: {error}"))
            if progress is not None:
                progress(rows[-1])
    finally:
        for future in futures:
            future.cancel()
    return Comparison(
        tuple(rows), f"{platform.machine()}, {cores()} cores, Python {platform.python_version()}"
    )


def _checked(listed: list[Case], lengths: Any, plant: Plant | None, energy: float) -> Iterator[Case]:
    """Build each case once, since bad options are the caller's error and not a row."""
    for case in listed:
        network = case.network(plant, energy, 0)
        if lengths is None:
            yield case
            continue
        rows = [as_count(length, "a length", 2) for length in _several(lengths) or [None]]
        attrs.evolve(case, length=max(rows)).network(plant, energy, 0)
        yield from case.at_lengths(rows, network.has_equations)


def _attempt(
    row: Attempt,
    method: SynthesisMethod,
    plant: Plant | None,
    optimum: float | None,
    case: Case,
    specified: bool,
) -> Attempt:
    if method.needs_model and plant is not None and plant.stations:
        raise InputError("It needs the states, which this plant does not measure. The optimum shown is LQG.")
    network = plant.model if method.needs_model and plant else case.network(plant, row.noise_energy, row.seed)
    started = time.perf_counter()
    # The base class's design runs the check, even if a subclass has overridden it.
    result = SynthesisMethod.design(method, network)
    if result.interrupted:
        raise KeyboardInterrupt
    # A bound for outputs is for the noise of the recording, and the plant is scored at its own level.
    scaled = plant is not None and plant.stations and not case.is_recorded
    level = math.sqrt(row.noise_energy / case.options.get("samples", DEFAULT_SAMPLES)) if scaled else 1.0
    gains = result.gains or result.uncertified_gains
    row = attrs.evolve(
        row,
        status=result.status,
        ran=result.ran,
        solver=result.solver,
        h2_bound=result.h2_bound and result.h2_bound / level,
        hinf_bound=None if scaled else result.hinf_bound,
        message=result.message,
        rounds=result.rounds or None,
        seconds=time.perf_counter() - started,
        gain_entries=sum(int(np.count_nonzero(gain.K)) for gain in gains.values()) if gains else None,
    )
    if gains is None or plant is None:
        return row
    with single_threaded_blas():
        norm = plant.h2_norm(result)
        if specified:
            rms = level * max(plant.input_rms(result).values(), default=0.0)
            row = attrs.evolve(
                row, hinf_norm=plant.hinf_norm(result), decay_rate=plant.decay_rate(result), input_rms=rms
            )
    cost, bound = (
        None if value is None or not optimum else (value / optimum) ** 2 for value in (norm, row.h2_bound)
    )
    return attrs.evolve(
        row, h2_norm=float(norm), estimated=norm.estimated, cost_ratio=cost, bound_ratio=bound
    )


def _several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _labelled(methods: Any) -> dict[str, SynthesisMethod]:
    labelled: dict[str, SynthesisMethod] = {}
    for label, given in (
        methods.items() if isinstance(methods, Mapping) else [(None, m) for m in _several(methods)]
    ):
        method = make_method(given) if isinstance(given, str) else given
        if not isinstance(method, SynthesisMethod):
            raise InputError(f"methods must hold SynthesisMethod objects or their names, not {given!r}.")
        name = str(method.name if label is None else label)
        numbered = itertools.chain([name], (f"{name} ({k})" for k in itertools.count(2)))
        labelled[next(one for one in numbered if one not in labelled)] = method
    return labelled
