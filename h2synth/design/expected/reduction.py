"""The smallest controller that does nearly as well as a given one, found in closed loop."""

import math
from collections import Counter
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from h2synth.controllers.closed_loop import OpenLoop
from h2synth.controllers.controller import Controller, update_matrix
from h2synth.controllers.gains import gain_matrix
from h2synth.controllers.truncation import Truncation, orders_of, soon_reached
from h2synth.core.arrays import Array
from h2synth.core.linalg import gramian, nonzero, selection, spectral_radius
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.multiscale.network import nominal_fit
from h2synth.validation.draws import JointDraws, Trial
from h2synth.validation.on_draws import draw_check
from h2synth.validation.resonances import TOLERATED, exposure

# The expected cost may rise by the first factor, and that of the worst tenth of the plants by the second.
NEARLY, TAIL = 1.01, 1.03
# Orders are screened on so few draws. Each order that is tried is at least this factor above the last.
FEW_DRAWS, GROWTH = 12, 1.12
# An input at a limit misses its command for about so many steps. The filters must follow that too.
LASTING = 20
# With its inputs at their limits, each filter must settle within so many steps.
SLOWEST = 1e4
# Above so many states of the loop, its Gramians would take longer than the design.
MOST_STATES = 1500


def reduced(
    model: MultiscaleModel, controller: Controller, holds: Callable[[Controller], bool]
) -> Controller | None:
    """Return the least order that ``holds`` and does nearly as well, or else the best within max_order."""
    check = draw_check(model)
    if not isinstance(draws := check.draws, JointDraws):
        return None
    few = attrs.evolve(draws.own, draws=draws.own.draws[:FEW_DRAWS], roots=draws.own.roots[:FEW_DRAWS])
    screen, others = JointDraws(model, [few], False).trial, list[tuple[float, Controller]]()
    full, screened = check.trial(controller), screen(controller).typical
    for smaller in _truncations(model, controller):
        if (trial := screen(smaller)).unstable:
            continue
        others.append((trial.typical, smaller))
        if (
            trial.typical <= NEARLY * screened
            and _is_near(check.trial(smaller), full)
            and not _is_more_exposed(model.reference, smaller, controller)
            and holds(smaller)
        ):
            return smaller
    forced = [] if is_within_order(controller, model) else sorted(others, key=lambda entry: entry[0])
    return next((one for _, one in forced if holds(one)), None)


def is_within_order(controller: Controller, model: MultiscaleModel) -> bool:
    orders = orders_of(controller)
    return all(s.max_order is None or orders[s.name] <= s.max_order for s in model.network)


def _is_near(trial: Trial, full: Trial) -> bool:
    worst, before = (np.sort(one.costs)[-len(one.costs) // 10 :].mean() for one in (trial, full))
    return bool(trial.typical <= NEARLY * full.typical and worst <= TAIL * before)


def _is_more_exposed(model: MultiscaleModel, smaller: Controller, full: Controller) -> bool:
    """Its roll-off must survive, though no draw rewards that."""
    risks, before = exposure(model, smaller), exposure(model, full)
    return any(
        own.sum() > max(TOLERATED, TAIL * before.get(u, np.zeros(1)).sum()) for u, own in risks.items()
    )


def _truncations(model: MultiscaleModel, controller: Controller) -> Iterator[Controller]:
    """Yield ever larger ones. Each further state goes to the subsystem in which it counts the most."""
    if (found := _gramians(model, controller)) is None:
        return
    reached, seen, cost = found
    # What a neighbour may not know yet must not mix with what it reads.
    truncation = Truncation(controller, reached, seen, soon_reached(controller, model.network.link_delay))
    orders, ranked = orders_of(controller), []
    for name, own in truncation.balanced.items():
        most, fixed = model.network[name].max_order, orders[name] - len(truncation.blocks[name])
        if most is not None and most < fixed:
            return
        ranked += [(-value, name) for value in own.values[: None if most is None else most - fixed]]
    total, names = 0, [name for _, name in sorted(ranked)]
    while total <= len(names) and total < sum(map(len, truncation.blocks.values())):
        smaller = truncation.cut(Counter(names[:total]), cost)
        filters = list(smaller.dynamics.values())
        states = [x for own in filters for x in own.states]
        A = (
            update_matrix(filters, [*smaller.states, *smaller.inputs])
            @ selection(states, [*smaller.states, *smaller.inputs]).T
        )
        if not states or spectral_radius(A.toarray()) < 1 - 1 / SLOWEST:
            yield smaller
        total = max(total + 1, min(math.ceil(GROWTH * total), len(names)))


def _gramians(model: MultiscaleModel, controller: Controller) -> tuple[Array, Array, float] | None:
    """Return the nominal loop's, over the controller's states and then its inputs, and the loop's cost."""
    network = nominal_fit(model, controller.filters).network
    if (n := len(network.states)) > MOST_STATES:
        return None
    plant, K = OpenLoop.of(network), gain_matrix(controller.gains, network.states, network.inputs).toarray()
    closing, B, F = np.vstack([np.eye(n), -K]), plant.system[:, n:].toarray(), plant.B_d.toarray()
    A, C = plant.system @ closing, plant.output @ closing
    if (X := gramian(A, F @ F.T)) is None:
        return None
    cost, swings = float(np.sum(C @ X * C)), nonzero(np.sqrt(np.sum(K @ X * K, axis=1)))
    pole, m = 1 - 1 / LASTING, len(K)
    missed = np.block([[A, B * swings], [np.zeros((m, n)), pole * np.eye(m)]])
    more = gramian(missed, np.diag(np.append(np.zeros(n), np.full(m, 1 - pole**2))))
    # Each input counts as much as its share of the cost, however cheap it is, since margins depend on it.
    C = np.vstack([C, (cost / m) ** 0.5 * K / swings[:, None]])
    if more is None or (Y := gramian(A.T, C.T @ C)) is None:
        return None
    pick = selection(controller.states, network.states).toarray()
    reads, pushes = np.vstack([pick, -K]), np.hstack([pick.T, B])
    seen = pushes.T @ Y @ pushes + np.diag(np.append(np.zeros(len(pick)), cost / m / swings**2))
    return reads @ (X + more[:n, :n]) @ reads.T, seen, cost
