"""python-control systems, to and from arrays."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from h2synth.core.errors import InputError, listing


def as_system(matrices: Iterable[Any], dt: float | None, **names: Any) -> Any:
    """Return a python-control system with these names for its signals."""
    import control

    signals = [signal for kind in ("states", "inputs", "outputs") for signal in names.get(kind, ())]
    if dotted := [signal for signal in signals if "." in signal]:
        raise InputError(f"python-control allows no dot in a signal's name. Rename {listing(dotted)}.")
    dense = (matrix.toarray() if sparse.issparse(matrix) else matrix for matrix in matrices)
    return control.ss(
        *dense,
        dt or True,
        **{key: list(own) if isinstance(own, tuple) else own for key, own in names.items()},
    )


def state_space(system: Any, what: str) -> Any:
    """Realise a transfer function entry by entry, which needs no Slycot."""
    import control

    if isinstance(system, control.StateSpace):
        return system
    if not isinstance(system, control.TransferFunction):
        raise InputError(f"{what} must be a linear system, not {type(system).__name__}.")
    sizes = system.noutputs, system.ninputs
    places = list(np.ndindex(sizes))
    try:
        parts = control.append(*(control.ss(system[place]) for place in places))
    except ValueError as error:
        raise InputError(f"{what} has no state-space form: {error}.") from None
    rows, columns = (np.eye(size)[list(own)] for size, own in zip(sizes, zip(*places)))
    matrices = parts.A, parts.B @ columns, rows.T @ parts.C, rows.T @ parts.D @ columns
    return control.ss(*matrices, system.dt, inputs=system.input_labels, outputs=system.output_labels)
