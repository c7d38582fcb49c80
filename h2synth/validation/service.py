"""The log replayed under another controller, with its own loads, set points and limits.

Whatever the plant is, it would have given the logged outputs plus its response to the change of the inputs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from h2synth.controllers.export.simulated import SimulatedController
from h2synth.controllers.export.tables import Tables
from h2synth.core.arrays import Array
from h2synth.core.linalg import selection
from h2synth.data.regression import held
from h2synth.identification.armax_model import ARMAXModel
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.schedule import episodes_of
from h2synth.model.network import Network
from h2synth.validation.saturation import fitting_plants

# So many rows are replayed on so many plants. The controller finds its state in the first share of them.
MOST_ROWS, PLANTS, SETTLING = 1500, 4, 0.15


class Service(NamedTuple):
    """The end of the longest episode: each signal and each output's set point, from the operating point."""

    signals: dict[str, Array]
    wanted: dict[str, Array]


class Replayed(NamedTuple):
    """Each is (subsystem, variant), and the last variant is the log itself.

    ``costs`` is that of the errors and of the inputs' swings. ``tracking`` is that of the errors while the
    set points were in reach, since out of reach a room that was never warm would seem the best.
    """

    costs: Array
    tracking: Array


def logged_service(network: Network, levels: dict[str, float]) -> Service | None:
    """Return it if the set points under integral action are all logged, and some of them move."""
    signals, wanted = dict[str, Array](), dict[str, Array]()
    for s in network:
        if (log := s.resampled_data) is None or {*s.integral} - {*s.setpoints}:
            return None
        rows = max(episodes_of(log), key=lambda one: one.stop - one.start)
        stated = {} if isinstance(s.operating_point, str) else s.operating_point
        for name, values in zip(log.names, log.signals):
            signals[name] = held(values[rows][-MOST_ROWS:]) + stated.get(name, 0.0) - levels.get(name, 0.0)
        wanted |= {
            y: held(log.aside[s.setpoints[y]][rows][-MOST_ROWS:]) - levels.get(y, 0.0) for y in s.integral
        }
    is_joint = len({*map(len, signals.values())}) == 1
    return Service(signals, wanted) if is_joint and any(map(np.ptp, wanted.values())) else None


def replayed(service: Service, tables: Tables, model: MultiscaleModel | ARMAXModel, added: Array) -> Replayed:
    """``added`` has terms for the inputs, as (row, input, variant)."""
    plants, network, variants = fitting_plants(model), model.origin, added.shape[2]
    system = sparse.block_diag(plants.systems[:PLANTS] * variants, format="csr")
    controller = SimulatedController(tables, np.ones(PLANTS * variants, bool))
    outputs, logged = (_rows(service.signals, names) for names in (network.states, network.inputs))
    readings = _rows(service.signals, [one.signal for one in tables.readings])
    read = selection([one.signal for one in tables.readings], network.states, strict=False)
    targets = _rows(service.wanted, tables.tracked)
    x, pick = np.zeros((len(plants.states), PLANTS * variants)), selection(network.states, plants.states)
    found = np.zeros((len(added), len(outputs[0]) + len(logged[0]), PLANTS * variants))
    with np.errstate(all="ignore"):
        for k, more in enumerate(np.repeat(added, PLANTS, axis=2)):
            moved = pick @ x
            u = controller.step(readings[k] + read @ moved, targets[k] + 0 * x[0], more)
            found[k] = np.vstack([outputs[k] + moved, u])
            x = (system @ np.vstack([x, u - logged[k]]).ravel("F")).reshape(-1, len(x)).T
        both = _costs(service, network, np.concatenate([found, np.hstack([outputs, logged])], axis=2))
    means = np.nan_to_num(both[..., :-1], nan=np.inf).reshape(2, len(network), variants, PLANTS).mean(axis=3)
    return Replayed(*np.concatenate([means, both[..., -1:]], axis=2))


def _rows(signals: dict[str, Array], names: Sequence[str]) -> Array:
    return np.transpose([signals[name] for name in names])[..., None]


def _costs(service: Service, network: Network, signals: Array) -> Array:
    names, signals = [*network.states, *network.inputs], signals[int(SETTLING * len(signals)) :]
    errors, in_reach = signals - signals.mean(axis=0), np.zeros((*signals.shape[:2], 1))
    for y, inputs in {y: s.inputs for s in network for y in s.integral}.items():
        errors[:, names.index(y)] = signals[:, names.index(y)] - service.wanted[y][-len(signals) :, None]
        logged = [signals[:, names.index(u), -1] for u in inputs]
        in_reach[:, names.index(y), 0] = np.any([(u > u.min()) & (u < u.max()) for u in logged], axis=0)
    weights = [s.performance_map @ selection(s.signal_names, names, strict=False) for s in network]
    return np.array(
        [[np.sum((W @ one) ** 2, axis=(0, 1)) for W in weights] for one in (errors, errors * in_reach)]
    )
