"""What the log leaves open: set points that the inputs may not hold, and inputs of unknown effect."""

from collections.abc import Iterator

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero
from h2synth.identification.multiscale.knowledge import SETTLING_SHARE, step_responses
from h2synth.identification.multiscale.models import ModelPart, MultiscaleModel
from h2synth.identification.predictors import LocalPredictor

# Set points can be held together if all but this share of the plants keep so much of the usual gain at rest.
DISSENT, KEPT = 0.01, 0.05
# No direction of that gain may be weaker than this share of the strongest, with each output's gains scaled to
# 1. Generators, whose speeds are all equal at rest, seemed to have a second direction of up to 0.16.
WEAKEST = 0.2
# An input's effect is unknown if so many plants disagree on its sign, after each of these numbers of steps.
UNKNOWN, STEPS = 0.02, np.array([1.0, 3.0, 10.0, 30.0, 100.0])
MOST_NAMED = 3
IDLE = (
    "Warning: the log shows no effect of {name!r}, which {moves}. A controller can hardly use it, so keep "
    "its present loop and leave it out of inputs, or record with steps of it."
)


def unheld_outputs(model: MultiscaleModel) -> list[str]:
    """Return the outputs under integral action that must go without, so that the others can keep theirs."""
    return [y for part, own in zip(model.parts, model.predictors) for y in _unheld(part, own)]


def _unheld(part: ModelPart, own: LocalPredictor) -> list[str]:
    sizes, held = part.log.sizes, list[str]()
    gains = step_responses(part, own.bank, own.draws, np.array([SETTLING_SHARE * len(part.log.place)]))[:, 0]
    gains = gains * sizes / sizes[: len(part.outputs), None]
    owners = {y: s for s in part.members for y in s.integral}

    def margin(outputs: list[str]) -> float:
        inputs = dict.fromkeys(u for y in outputs for u in owners[y].inputs or part.inputs)
        some = gains[:, list(map(part.outputs.index, outputs))][..., list(map(part.signals.index, inputs))]
        typical = np.median(some, axis=0)
        values = np.linalg.svd(typical / nonzero(np.linalg.norm(typical, axis=1))[:, None], compute_uv=False)
        if len(values) < len(outputs) or values[-1] <= WEAKEST * values[0]:
            return 0.0
        return float(np.quantile(np.linalg.eigvals(some @ np.linalg.pinv(typical)).real.min(axis=1), DISSENT))

    for y in sorted(owners, key=lambda y: -margin([y])):
        held += [y] * (margin([*held, y]) > KEPT)
    return [y for y in owners if y not in held]


def on_idle_inputs(model: MultiscaleModel) -> list[str]:
    """Name the inputs whose effect the log does not show."""
    return [text for one in zip(model.parts, model.predictors) for text in _idle(*one)][:MOST_NAMED]


def _idle(part: ModelPart, own: LocalPredictor) -> Iterator[str]:
    rising = np.mean(step_responses(part, own.bank, own.draws, STEPS) > 0, axis=0)
    shown = (np.minimum(rising, 1 - rising) <= UNKNOWN).any(axis=(0, 1))
    for u, log in {u: s.data for s in part.members for u in s.inputs if s.data}.items():
        if moves := _scarce_moves(log.signals[log.rows([u])[0]], shown[part.signals.index(u)]):
            yield IDLE.format(name=u, moves=moves)


def _scarce_moves(values: Array, is_shown: bool) -> str:
    rows = np.flatnonzero(np.abs(np.diff(values)) > 0) + 1
    if not len(rows):
        return "never moves"
    if is_shown:
        return ""
    if rows[-1] - rows[0] < 0.1 * len(values):
        return f"moves only between data rows {rows[0]} and {rows[-1] + 1} of {len(values):,}"
    return (
        f"moves in only {len(rows):,} of {len(values):,} rows"
        if len(rows) < 0.1 * len(values)
        else "moves too little beside the noise"
    )
