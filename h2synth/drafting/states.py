"""The problem file for measured states, with a noise bound guessed from the residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero
from h2synth.data.dataset import Dataset
from h2synth.drafting.columns import Columns
from h2synth.drafting.coupling import group_signals
from h2synth.drafting.graph import stated_neighbors
from h2synth.drafting.neighbors import guess_neighbors
from h2synth.model.problem_file.writing import assignments

NOISE_MARGIN = 1.2
# So few subsystems are all neighbours. Among more, a coupling must exceed this many standard errors.
FEW_SUBSYSTEMS, SIGNIFICANT = 3, 5.0
# One regression on all signals grows with the cube of their number, so beyond this many they are screened.
MOST_REGRESSORS = 500
HEADING = """\
# A first guess, from the data alone. Check each line, then run `h2synth check` on this file.
# Add what you know of a subsystem as A, B, coupling.NAME and B_d, with nan for an unknown entry,
# and what you care about as the weights Q and R."""
NOISE_REMARK = (
    f"# {NOISE_MARGIN} times the least that fits. The guarantee needs the real noise to be within it."
)


def state_problem(columns: Columns, top: dict[str, Any], graph: Any) -> list[str]:
    dataset, states = columns.dataset, columns.measured
    # A recording that never changes sign is taken to start at rest, at its operating point.
    offsets = {
        name: float(row[~np.isnan(row)][0])
        for name, row in zip(states, dataset.signals)
        if np.nanmin(row) * np.nanmax(row) > 0
    }
    lines = [HEADING, *assignments(top)]
    if offsets:
        lines += [
            "",
            "[operating_point]  # the first samples; subtracted from the columns",
            *assignments(offsets),
        ]
    return [
        *lines,
        *_subsystems(dataset.centered(offsets), states, columns.inputs, columns.disturbances, graph),
    ]


def _subsystems(
    dataset: Dataset, states: Sequence[str], inputs: Sequence[str], disturbances: Sequence[str], graph: Any
) -> list[str]:
    groups, (now, after) = group_signals(states, inputs), dataset.transitions(states)
    rows = {name: dataset.rows(own_states) for name, (own_states, _) in groups.items()}
    if graph is not None:
        near = stated_neighbors(graph, groups)
    elif len(groups) > FEW_SUBSYSTEMS and len(now) > min(now.shape[1], MOST_REGRESSORS):
        near = guess_neighbors(dataset, groups, disturbances)
    else:
        many = len(groups) > FEW_SUBSYSTEMS
        clear = plain_fit(now, after)[1] > SIGNIFICANT if many else np.ones((len(after), len(now)), bool)
        near = {i: [j for j in groups if j != i and clear[np.ix_(rows[i], rows[j])].any()] for i in groups}
    lines = []
    for name, (own_states, own_inputs) in groups.items():
        neighbors = near[name]
        regressors = [row for j in (name, *neighbors) for row in rows[j]] + dataset.rows(
            [*own_inputs, *disturbances]
        )
        residual = plain_fit(now[regressors], after[rows[name]])[0]
        energy = float(f"{NOISE_MARGIN * np.linalg.eigvalsh(residual @ residual.T)[-1]:.3g}")
        table = {
            "name": name,
            "states": own_states,
            "inputs": own_inputs,
            "neighbors": neighbors,
            "disturbances": disturbances or None,
        }
        lines += ["", "[[subsystem]]", *assignments(table), NOISE_REMARK, f"noise.energy = {energy!r}"]
    return lines


def plain_fit(now: Array, after: Array) -> tuple[Array, Array]:
    """Return the least-squares residual, and each coefficient over its standard error."""
    inverse = np.linalg.pinv(now / nonzero(np.linalg.norm(now, axis=1))[:, None], rcond=1e-10)
    coefficients = after @ inverse
    residual = after - coefficients @ (now / nonzero(np.linalg.norm(now, axis=1))[:, None])
    spread = np.linalg.norm(residual, axis=1) / np.sqrt(max(now.shape[1] - len(now), 1))
    spread = np.maximum(spread, 1e-6 * after.std(axis=1))
    return residual, np.abs(coefficients) / nonzero(np.outer(spread, np.linalg.norm(inverse, axis=0)))
