"""Running the attempts of a comparison, and scoring them."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import NamedTuple

import attrs
import numpy as np

from h2synth.core.errors import InputError
from h2synth.core.threads import single_threaded_blas
from h2synth.design.method import SynthesisMethod
from h2synth.evaluation.comparison.cases import Case
from h2synth.evaluation.comparison.checkpoint import Checkpoint, key_of
from h2synth.evaluation.comparison.table import Attempt
from h2synth.evaluation.plants.plant import DEFAULT_SAMPLES, Plant
from h2synth.evaluation.simulation.simulation import Simulation


class Task(NamedTuple):
    """The arguments of one attempt."""

    row: Attempt
    method: SynthesisMethod
    plant: Plant | None
    optimum: float | None
    case: Case
    specified: bool
    simulation: Simulation | None

    def key(self) -> str:
        try:
            network = self.case.network(self.plant, self.row.noise_energy, self.row.seed)
        except Exception:
            # The attempt will report it, and such a row is not kept.
            return ""
        return key_of(
            self.row, self.method, self.plant, network.subsystems, network.dt, self.specified, self.simulation
        )


def finished_rows(
    tasks: list[Task], executor: Executor | None, kept: Checkpoint, progress: Callable[[Attempt], None] | None
) -> list[Attempt]:
    keys = [task.key() if kept.path else "" for task in tasks]
    rows, futures = list[Attempt](), dict[int, Future[Attempt]]()
    try:
        for index, task in enumerate(tasks):
            if executor and keys[index] not in kept.rows:
                futures[index] = executor.submit(_attempt, *task)
        for index, (key, task) in enumerate(zip(keys, tasks)):
            try:
                row = kept.rows.get(key) or (futures[index].result() if executor else _attempt(*task))
            except Exception as error:
                row = attrs.evolve(task.row, message=f"{type(error).__name__}: {error}")
            kept.add(key, row)
            rows.append(row)
            if progress is not None:
                progress(row)
    finally:
        for index, future in futures.items():
            # Rows that were finished out of turn outlive an interruption too.
            if not future.cancel() and index >= len(rows) and future.done() and not future.exception():
                kept.add(keys[index], future.result())
    return rows


def _attempt(
    row: Attempt,
    method: SynthesisMethod,
    plant: Plant | None,
    optimum: float | None,
    case: Case,
    specified: bool,
    simulation: Simulation | None,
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
        claim=result.claim and result.claim / level,
        controller=result.feedback if gains else None,
        message=result.message,
        rounds=result.rounds or None,
        seconds=time.perf_counter() - started,
        gain_entries=sum(int(np.count_nonzero(gain.K)) for gain in gains.values()) if gains else None,
    )
    if simulation and (gains or result.policy):
        row = attrs.evolve(row, score=simulation.score(result, network))
    if gains is None or plant is None:
        return row
    with single_threaded_blas():
        norm = plant.h2_norm(result)
        if specified:
            rms = level * max(plant.input_rms(result).values(), default=0.0)
            row = attrs.evolve(
                row, hinf_norm=plant.hinf_norm(result), decay_rate=plant.decay_rate(result), input_rms=rms
            )
    cost, bound, claim = (
        None if value is None or not optimum else (value / optimum) ** 2
        for value in (norm, row.h2_bound, row.claim)
    )
    return attrs.evolve(
        row,
        h2_norm=float(norm),
        estimated=norm.estimated,
        cost_ratio=cost,
        bound_ratio=bound,
        claim_ratio=claim,
    )
