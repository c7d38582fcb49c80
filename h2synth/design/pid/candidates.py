"""Which output each input's loop reads, and ever more cautious tunings of those loops."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import attrs
import numpy as np
import scipy

from h2synth.controllers.pid import Loop
from h2synth.core.arrays import Array
from h2synth.core.errors import InputError, listing, require_among
from h2synth.design.pid.plants import Plants
from h2synth.design.pid.tuning import DERIVATIVE, INTEGRAL, Task, Tuned, tune, tune_from_rest
from h2synth.identification.armax.realization import INTEGRAL_STEPS, integral_weights
from h2synth.model.network import Network

# A pairing is proposed by the plant's gains at each of these frequencies, in radians a step.
PAIRING_FREQUENCIES = np.array([0.01, 0.1, 0.6])
# Another subsystem's output must answer so many times more strongly, and one under integral counts for more.
FOREIGN, TRACKED = 2.0, 1e6
# A derivative term, a pairing other than the first, and gains of mixed signs must each lower the cost so.
WORTH_DERIVATIVE, WORTH_PAIRING, WORTH_MIXED_SIGNS = 1.05, 1.02, 1.25
# The inputs' weights are multiplied by the first of each pair, and the sums' divided by the second.
DETUNINGS = ((1, 1), (3, 3), (10, 20), (40, 300), (300, 1e4), (3000, 1e6))
Tuning = Callable[[Mapping[str, Array] | None], tuple[Loop, ...]]


def allowed_outputs(network: Network, stated: Mapping[str, str]) -> dict[str, list[str]]:
    """Return the outputs that each input may read, its own first. A late link leaves it just those."""
    allowed = {u: list(s.states if network.link_delay else s.neighborhood) for s in network for u in s.inputs}
    for u, y in stated.items():
        require_among(u, allowed, f"The pairs name {u!r}, which is no input.")
        if y not in allowed[u]:
            raise InputError(f"The loop of {u!r} cannot read {y!r}. It may read {listing(allowed[u], 12)}.")
        allowed[u] = [y]
    return allowed


def _pairings(
    plants: Plants, network: Network, allowed: Mapping[str, list[str]]
) -> list[list[tuple[str, str]]]:
    """Match by the signals' order, and by the product of the gains, which does not depend on units."""
    inputs, outputs = network.inputs, network.states
    A, B, _ = (own[0] for own in plants.at(np.exp(1j * PAIRING_FREQUENCIES)))
    gains = np.log(np.abs(np.linalg.pinv(A) @ B)[:, [plants.outputs.index(y) for y in outputs]].mT + 1e-12)
    own = np.array([np.isin(outputs, s.states) for s in network for _ in s.inputs])
    barred = np.where([np.isin(outputs, allowed[u]) for u in inputs], 0.0, -1e9)
    tracked = np.log(TRACKED) * np.isin(outputs, [y for s in network for y in s.integral])
    in_order = np.array(
        [np.isin(outputs, s.states[k : k + 1]) for s in network for k in range(len(s.inputs))]
    )
    found = []
    for score in [1.0 * own + in_order, *(gains + np.log(FOREIGN) * own)]:
        score = score + barred
        matched = dict(zip(*scipy.optimize.linear_sum_assignment(score + 10 * tracked, maximize=True)))
        found.append(
            [
                (u, outputs[matched[k] if k in matched and not barred[k, matched[k]] else score[k].argmax()])
                for k, u in enumerate(inputs)
            ]
        )
    return [pairs for k, pairs in enumerate(found) if pairs not in found[:k]]


def _task(plants: Plants, network: Network, pairs: list[tuple[str, str]]) -> Task | None:
    """Only the first loop on an output integrates it, since two integrators would drift apart."""
    read = [y for _, y in pairs]
    sums = {y: weight for s in network for y, weight in integral_weights(s).items()}
    if sums.keys() - {*read}:
        return None
    # Where the problem asks for no set points, the loops get a mild integral action that it does not weigh.
    for s in network if not sums else ():
        usual = np.sum(s.performance_map**2, axis=0) / INTEGRAL_STEPS**2
        sums |= {y: weight for y, weight in zip(s.states, usual.tolist()) if y in read and weight}
    free = np.array([[True, y in sums and read.index(y) == k, False] for k, y in enumerate(read)])
    return Task(plants, pairs, free, sums)


def likeliest_loops(
    plants: Plants, network: Network, allowed: Mapping[str, list[str]], derivative: bool | None
) -> tuple[Task, Tuned] | None:
    """Choose the pairing, and the simplest form of the loops that costs little more than the best."""
    best, least = None, np.inf
    tasks = list(
        filter(None, (_task(plants, network, pairs) for pairs in _pairings(plants, network, allowed)))
    )
    # A plant that has no gain at rest in some direction cannot bear an integrator in every loop.
    plain = [
        attrs.evolve(task, free=task.free * [1, 0, 0] > 0, sums={})
        for task in tasks
        if not network.integrates
    ]
    for group in (tasks, plain):
        for number, task in enumerate(group):
            for with_derivative in [False, True] if derivative is None else [derivative]:
                own = attrs.evolve(task, free=task.free | (np.arange(3) == DERIVATIVE) & with_derivative)
                price = WORTH_DERIVATIVE**with_derivative * WORTH_PAIRING ** bool(number)
                for one, tuned, more in _signed(own, least / price):
                    if price * more * tuned.cost < least:
                        best, least = (one, tuned), price * more * tuned.cost
        if best is not None:
            break
    return best


def _signed(task: Task, ceiling: float) -> Iterator[tuple[Task, Tuned, float]]:
    """A PID block that takes integral and derivative times needs a loop's three gains to share their sign."""
    if (tuned := tune(task) or tune_from_rest(task)) is None or tuned.cost >= ceiling:
        return
    signs = np.where(np.where(task.free[:, INTEGRAL], tuned.gains[:, INTEGRAL], tuned.gains[:, 0]) < 0, -1, 1)
    signed = attrs.evolve(task, signs=signs)
    if (tuned.gains * signs[:, None] >= 0).all():
        yield signed, tuned, 1.0
        return
    yield task, tuned, WORTH_MIXED_SIGNS
    if restricted := tune(signed, tuned.gains) or tune(signed):
        yield signed, restricted, 1.0


def cautious_loops(task: Task, tuned: Tuned, plants: Iterator[Plants], dt: float) -> Iterator[Tuning]:
    """For each detuning, yield the function that tunes anew on the next of ``plants``."""

    def anew(wary: Task, roll_off: Mapping[str, Array] | None) -> tuple[Loop, ...]:
        nonlocal tuned
        wary = attrs.evolve(wary, roll_off=roll_off or {})
        tuned = tune(wary, tuned.gains) or tune(attrs.evolve(wary, plants=task.plants), tuned.gains) or tuned
        return wary.loops(tuned.gains, dt)

    for (effort, slack), own in zip(DETUNINGS, plants):
        sums = {y: weight / slack for y, weight in task.sums.items()}
        yield partial(anew, attrs.evolve(task, plants=own, effort=effort, sums=sums))
