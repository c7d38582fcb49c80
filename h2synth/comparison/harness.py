"""The comparison harness."""

import inspect
import itertools
import math
import platform
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import attrs
import numpy as np

from h2synth._arrays import as_count, as_number
from h2synth._threads import cores, single_threaded_blas
from h2synth.comparison.table import Attempt, Comparison
from h2synth.errors import InputError
from h2synth.methods.catalog import COMPARED_BY_DEFAULT, make_method
from h2synth.methods.interface import SynthesisMethod
from h2synth.plants.plant import DEFAULT_SAMPLES, Plant

DEFAULT_NOISE_ENERGY = 1e-3


def compare(
    plant: Plant | Callable[[int], Plant],
    methods: Any = COMPARED_BY_DEFAULT,
    *,
    noise_energies: Iterable[float] | float | None = None,
    seeds: Iterable[int] = (0,),
    executor: Executor | None = None,
    progress: Callable[[Attempt], None] | None = None,
    **experiment: Any,
) -> Comparison:
    """Run methods on the same data, and score their gains on the true plant.

    Parameters
    ----------
    plant : Plant, or a function from a seed to a Plant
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
    **experiment
        Passed on to :meth:`Plant.experiment`.
    """
    labelled = _labelled(methods)
    if not isinstance(seeds, Iterable):
        raise InputError("seeds must be a sequence, such as range(5).")
    plants = {
        seed: plant(seed) if callable(plant) else plant for seed in (as_count(s, "a seed", 0) for s in seeds)
    }
    measured = any(getattr(one, "_stations", None) for one in plants.values())
    if measured and methods is COMPARED_BY_DEFAULT:
        labelled = {label: method for label, method in labelled.items() if not method.needs_model}
    if noise_energies is None:
        noise_energies = experiment.get("samples", DEFAULT_SAMPLES) if measured else DEFAULT_NOISE_ENERGY
    energies = [as_number(energy, "a noise energy", positive=measured) for energy in _several(noise_energies)]
    if not (plants and energies and labelled) or not all(isinstance(one, Plant) for one in plants.values()):
        raise InputError("compare needs a Plant, and at least one method, noise energy and seed.")
    try:
        inspect.signature(Plant.experiment).bind(None, 0.0, 0, **experiment)
    except TypeError as error:
        raise InputError(f"compare {error}.") from None
    # Bad options are the caller's error, not a row.
    next(iter(plants.values())).experiment(energies[0], 0, **experiment)
    tasks = [
        (
            Attempt(label, energy, seed, "error"),
            method,
            plants[seed],
            plants[seed].optimal_h2_norm,
            experiment,
        )
        for energy, seed, (label, method) in itertools.product(energies, plants, labelled.items())
    ]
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


def _attempt(
    row: Attempt, method: SynthesisMethod, plant: Plant, optimum: float | None, experiment: dict[str, Any]
) -> Attempt:
    """Each attempt simulates the data again, so that no method gains from another's cached work."""
    # The plant may have been drawn from the same seed, so the data take a stream of their own.
    stream = np.random.SeedSequence(row.seed, spawn_key=(1,))
    if method.needs_model and plant._stations:
        raise InputError("It needs the states, which this plant does not measure. The optimum shown is LQG.")
    network = plant.model if method.needs_model else plant.experiment(row.noise_energy, stream, **experiment)
    started = time.perf_counter()
    # The base class's design runs the check, even if a subclass has overridden it.
    result = SynthesisMethod.design(method, network)
    if result.interrupted:
        raise KeyboardInterrupt
    # A bound for outputs is for the noise of the recording, and the plant is scored at its own level.
    level = (
        math.sqrt(row.noise_energy / experiment.get("samples", DEFAULT_SAMPLES)) if plant._stations else 1.0
    )
    row = attrs.evolve(
        row,
        status=result.status,
        solver=result.solver,
        h2_bound=result.h2_bound and result.h2_bound / level,
        message=result.message,
    )
    row = attrs.evolve(row, rounds=result.rounds or None, seconds=time.perf_counter() - started)
    gains = result.gains or result.uncertified_gains
    if gains is None:
        return row
    with single_threaded_blas():
        norm = plant.h2_norm(result)
    cost, bound = (
        None if value is None or not optimum else (value / optimum) ** 2 for value in (norm, row.h2_bound)
    )
    entries = sum(int(np.count_nonzero(gain.K)) for gain in gains.values())
    row = attrs.evolve(row, h2_norm=float(norm), estimated=norm.estimated, gain_entries=entries)
    return attrs.evolve(row, cost_ratio=cost, bound_ratio=bound)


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
