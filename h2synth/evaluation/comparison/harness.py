"""Running methods on the same simulated or recorded problems, and scoring them."""

import inspect
import itertools
import math
import platform
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any

import attrs
import numpy as np

from h2synth.core.arrays import as_count, as_number
from h2synth.core.errors import InputError, require_type
from h2synth.core.storage import PathLike
from h2synth.core.threads import cores
from h2synth.design.method import SynthesisMethod
from h2synth.design.methods.catalog import COMPARED_BY_DEFAULT, make_method
from h2synth.design.pipeline import options_of
from h2synth.evaluation.comparison.attempts import Task, finished_rows
from h2synth.evaluation.comparison.cases import Case, cases
from h2synth.evaluation.comparison.checkpoint import Checkpoint
from h2synth.evaluation.comparison.table import Attempt, Comparison
from h2synth.evaluation.plants.plant import DEFAULT_SAMPLES, Plant
from h2synth.evaluation.simulation.simulation import Simulation
from h2synth.model.specifications import PLAIN

DEFAULT_NOISE_ENERGY = 1e-3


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
    simulation: Simulation | None = None,
    checkpoint: PathLike | None = None,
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
    simulation : Simulation, optional
        Also scores each controller in these runs. Each seed has its own noise, which all methods share.
    checkpoint : path, optional
        Each finished row is added to this file. A row that it already holds, for the same data, plant and
        method, is taken from there.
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
    first, kept = next(iter(plants.values())), Checkpoint(checkpoint)
    simulations = {seed: _simulation_at(simulation, one, seed) for seed, one in plants.items()}
    for case in _checked(cases(experiments, noise_sets, experiment), lengths, first, energies[0]):
        levels = [math.nan] if case.is_recorded else energies
        for energy, (seed, one), (label, method) in itertools.product(
            levels, plants.items(), labelled.items()
        ):
            row = Attempt(label, energy, seed, "error", experiment=case.label, length=case.length)
            tasks.append(
                Task(
                    row, method, one, one.optimal_h2_norm if one else None, case, specified, simulations[seed]
                )
            )
    rows = finished_rows(tasks, executor, kept, progress)
    return Comparison(
        tuple(rows), f"{platform.machine()}, {cores()} cores, Python {platform.python_version()}"
    )


def _simulation_at(simulation: Simulation | None, plant: Plant | None, seed: int) -> Simulation | None:
    if simulation is None:
        return None
    require_type(simulation, Simulation, "simulation")
    if simulation.plant is None and plant is None:
        raise InputError("With no plant to compare on, the simulation needs its own.")
    own = int(np.random.SeedSequence([simulation.seed, seed]).generate_state(1)[0])
    return attrs.evolve(simulation, plant=plant if simulation.plant is None else simulation.plant, seed=own)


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
