"""Verifying a result, and writing its controller."""

import textwrap
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from h2synth.controllers.export.c import PREFIX, as_prefix, c_source
from h2synth.controllers.export.python import python_source
from h2synth.core.errors import (
    BeyondExactCheckError,
    CertificateError,
    DataWarning,
    input_error,
    listing,
    require_type,
    sentences,
)
from h2synth.core.storage import PathLike, require_writable, write_atomically
from h2synth.core.text import round_up
from h2synth.design.installed import installed_tables
from h2synth.design.results.result import Result
from h2synth.design.results.verification import proven_bound, require_own_problem, verified
from h2synth.design.results.wording import claims, scope
from h2synth.design.single_precision import in_single_precision
from h2synth.model.network import Network, require_network
from h2synth.validation.model_check import is_doubted, model_warning
from h2synth.version import __version__

UNCERTIFIED = (
    "UNCERTIFIED: this controller has no guarantee, not even of stability. Run it only under supervision."
)
NOT_CERTIFIED = (
    "the result has no certificate (its status is no_guarantee). --uncertified exports it all the same"
)
SINGLE = (
    "With its coefficients rounded to floats, it is certified again, with the bound {}. That does not "
    "cover the rounding of its arithmetic."
)


def export_controller(
    path: PathLike,
    result: Result,
    network: Network,
    *,
    subsystem: str | None = None,
    single: bool = False,
    uncertified: bool = False,
    prefix: str | None = None,
) -> None:
    """Write a controller in Python or C that works in the log's own units, with limits and anti-windup.

    The result is verified first, by the exact check too where that is installed, and CertificateError is
    raised if that fails. The guarantee holds while no input is at a limit.

    Parameters
    ----------
    path : path
        Ending in .py or .c.
    result : Result
    network : Network
    subsystem : str, optional
        In C: write only the part that runs on this subsystem's device.
    single : bool
        In C: compute in floats. The controller with its coefficients so rounded is certified again.
    uncertified : bool
        Also write a result whose status is ``no_guarantee``. The file then says that nothing is guaranteed.
    prefix : str, optional
        In C: how all names begin, in place of ``controller``, so that several link into one program.

    Examples
    --------
    >>> network = h2.swing_plant([(1, 2)]).experiment(0.01)
    >>> h2.export_controller("controller.py", h2.Structured().design(network), network)
    """
    write_controller(path, result, network, subsystem, single, uncertified, prefix)


def write_controller(
    path: PathLike,
    result: Result,
    network: Network,
    subsystem: str | None,
    single: bool,
    uncertified: bool,
    prefix: str | None,
) -> str:
    """Returns a sentence on the exact check, or on the lack of a certificate."""
    require_type(result, Result, "result")
    source: Any = {
        ".py": python_source,
        ".c": partial(c_source, single=single, prefix=PREFIX if prefix is None else as_prefix(prefix)),
    }.get(Path(path).suffix.lower())
    options = {
        "single precision": single,
        "one subsystem": subsystem is not None,
        "a prefix": prefix is not None,
    }
    if source is None:
        raise input_error(path, "its name must end in .c or .py.")
    for option in filter(options.get, options) if source is python_source else ():
        raise input_error(path, f"its name must end in .c for {option}.")
    require_writable(path)
    if result.uncertified_gains and not uncertified:
        raise CertificateError(NOT_CERTIFIED)
    if result.uncertified_gains:
        require_network(network)
        require_own_problem(result, network)
        how, remarks = UNCERTIFIED, [UNCERTIFIED, f"Written by h2synth {__version__}. {result.message}"]
    else:
        how, remarks, result = _verification(result, network, single)
    network = result.preparation.of(network)
    if banded := [y for s in network if not s.inputs for y in s.bands]:
        message = (
            f"The controller does not keep {listing(banded)} within bands, as that subsystem has no input."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    tables = installed_tables(result, network, device=subsystem, alarms=True)
    for name, level, low, high, *_ in tables.inputs:
        if not low <= level <= high:
            warnings.warn(
                f"{name!r} is {level:g} at the operating point, which is outside its limits.",
                DataWarning,
                stacklevel=3,
            )
    # A remark may quote a user's names, which must not end its comment.
    lines = [
        line for remark in remarks for line in textwrap.wrap(remark.encode("unicode_escape").decode(), 100)
    ]
    write_atomically(path, source(tables, lines))
    return how


def _verification(result: Result, network: Network, single: bool) -> tuple[str, list[str], Result]:
    """Return a sentence on the exact check, the file's remarks, and the result to write."""
    bound, result = verified(result, network)
    if single:
        bound, result = in_single_precision(result, result.preparation.of(network))
    check, how = result.model_check, _exactly(result, network)
    how = f"{SINGLE.format(round_up(bound))} {how}" if single else how
    heading = f"Verified by h2synth {__version__}{scope(result)}:"
    remarks = [
        result.preparation.in_words(result.dt),
        sentences(heading, *claims(bound, result), how, "It assumes:"),
        *result.assumptions,
    ]
    if is_doubted(check):
        warnings.warn(check.message, DataWarning, stacklevel=4)
        remarks.insert(0, model_warning(check))
    elif check is not None:
        remarks.append(f"Model check {check.status}. {check.message}")
    return how, remarks, result


def _exactly(result: Result, network: Network) -> str:
    """Run the exact check if it is installed and can take this result, and say whether it has run."""
    try:
        proven_bound(result, network, exact=True)
    except BeyondExactCheckError as error:
        return f"The exact check has not run. {error}"
    return "The exact check has passed too."
