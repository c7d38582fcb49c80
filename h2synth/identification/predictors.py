"""The local parts that a built-in model is made of, and the plant that they form together."""

from collections.abc import Sequence

import attrs
import numpy as np

from h2synth.controllers.controller import as_filter
from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array, as_array, as_count, as_matrix, as_names, checked
from h2synth.core.errors import InputError
from h2synth.core.limits import CENTRALIZED_STATES, require_at_most
from h2synth.core.linalg import block_diagonal, selection
from h2synth.identification.linear_plant import LinearPlant


@attrs.frozen(eq=False, kw_only=True)
class LocalPredictor:
    """outputs(k+1) = mean (the bank's regressors of the signals at k) + noise_filter(q) root noises(k+1).

    ``draws`` and ``roots`` stack the same coefficients for plants from the model's uncertainty.
    """

    name: str
    outputs: tuple[str, ...] = checked(as_names, "outputs")
    signals: tuple[str, ...] = checked(as_names, "signals")
    noises: tuple[str, ...] = checked(as_names, "noises")
    bank: Bank
    mean: Array = checked(as_matrix, "mean")
    root: Array = checked(as_matrix, "root")
    draws: Array = checked(as_array, "draws")
    roots: Array = checked(as_array, "roots")
    noise_filter: tuple[float, ...] = checked(as_filter, "noise_filter", (1.0,))
    samples: int = checked(as_count, "samples", 1)
    # Whether the log shows a plant that settles with no control, and whether it hides the slowest response.
    is_stable: bool = False
    is_blind: bool = False

    def __attrs_post_init__(self) -> None:
        p, count = len(self.outputs), max(len(self.draws), 1)
        wanted = (p, self.bank.size * len(self.signals)), (p, len(self.noises))
        found = (self.mean.shape, self.root.shape), (self.draws.shape, self.roots.shape)
        if found != (wanted, tuple((count, *shape) for shape in wanted)) or self.signals[:p] != self.outputs:
            raise InputError("the sizes of a model's coefficients are not those of its signals.")


def joined_plant(parts: Sequence[LocalPredictor], draw: int | None = None) -> LinearPlant:
    """Return the mean plant or one of the draws. Each output has one bank of states, in observer form."""
    outputs = tuple(y for part in parts for y in part.outputs)
    read = dict.fromkeys((*outputs, *(x for part in parts for x in part.signals)))
    columns = [*read, *dict.fromkeys(e for part in parts for e in part.noises)]
    states = sum(len(part.outputs) * part.bank.size for part in parts)
    require_at_most("The whole model's number of states", states, CENTRALIZED_STATES, "Use its local_models.")
    rows, direct = [], []
    for part in parts:
        mean, root = (part.mean, part.root) if draw is None else (part.draws[draw], part.roots[draw])
        direct.append(root @ selection(part.noises, columns))
        later = np.pad(part.noise_filter[1:], (0, part.bank.size + 1 - len(part.noise_filter)))
        on_signals = mean.reshape(-1, len(part.signals)) @ selection(part.signals, columns)
        rows.append(on_signals + np.kron(direct[-1], later[:, None]))
    updates = [part.bank.update for part in parts for _ in part.outputs]
    A, C = (block_diagonal([update[:, span].T for update in updates]) for span in (np.s_[:-1], np.s_[-1:]))
    (K, B), D = np.hsplit(np.vstack(rows), [len(outputs)]), np.vstack(direct)[:, len(outputs) :]
    return LinearPlant(A + K @ C, B + K @ D, C, D, tuple(columns[len(outputs) :]), outputs)


def noise_names(outputs: Sequence[str]) -> list[str]:
    return [f"{y}[noise]" for y in outputs]


def at_rows(errors: Array, steps: Array, rows: int) -> Array:
    """Put each step's prediction error in the row that it predicts, with nan in the others."""
    spread = np.full(rows, np.nan)
    spread[steps + 1] = errors
    return spread
