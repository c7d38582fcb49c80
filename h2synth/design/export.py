"""Verifying a result, and writing its controller."""

import os
import textwrap
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from h2synth.controllers.export.c import PREFIX, as_prefix, c_source
from h2synth.controllers.export.fmu import fmu_archive
from h2synth.controllers.export.program import needs_program
from h2synth.controllers.export.python import python_source
from h2synth.controllers.export.structured_text import st_source
from h2synth.controllers.export.tables import Tables
from h2synth.controllers.export.vectors import vectors_table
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
from h2synth.data.files.headers import unit_of
from h2synth.design.installed import installed_tables
from h2synth.design.results.result import Result
from h2synth.design.results.verification import proven_bound, require_own_problem, verified
from h2synth.design.results.wording import claims, scope, standard_form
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


class Options(NamedTuple):
    subsystem: str | None = None
    single: bool = False
    uncertified: bool = False
    prefix: str | None = None
    units: Mapping[str, str] | None = None


def export_controller(
    path: PathLike,
    result: Result,
    network: Network,
    *,
    subsystem: str | None = None,
    single: bool = False,
    uncertified: bool = False,
    prefix: str | None = None,
    units: Mapping[str, str] | None = None,
) -> None:
    """Write a controller that works in the log's own units, with its limits, and its test vectors.

    The result is verified first, by the exact check too where that is installed, and CertificateError is
    raised if that fails. The guarantee holds while no input is at a limit.

    Parameters
    ----------
    path : path
        Ending in .py, .c, .st (Structured Text) or .fmu. The vectors go beside it, with .vectors.csv added.
    result : Result
    network : Network
    subsystem : str, optional
        In C: write only the part that runs on this subsystem's device.
    single : bool
        Except in Python: compute in floats. With its coefficients so rounded, it is certified again.
    uncertified : bool
        Also write a result whose status is ``no_guarantee``. The file then says that nothing is guaranteed.
    prefix : str, optional
        In place of ``controller``: how all names begin in C, and the name of the function block or the FMU.
    units : mapping from signal to str, optional
        For an FMU. That of ``"dt"``, such as ``"h"``, gives its period in seconds.

    Examples
    --------
    >>> network = h2.swing_plant([(1, 2)]).experiment(0.01)
    >>> h2.export_controller("controller.py", h2.Structured().design(network), network)
    """
    write_controller(path, result, network, Options(subsystem, single, uncertified, prefix, units))


def vectors_beside(path: PathLike) -> Path:
    return Path(f"{os.fspath(path)}.vectors.csv")


def write_controller(path: PathLike, result: Result, network: Network, options: Options) -> str:
    """Returns a sentence on the exact check, or on the lack of a certificate."""
    require_type(result, Result, "result")
    require_network(network)
    source = _printer(path, network, options)
    require_writable(path)
    require_writable(vectors_beside(path))
    if result.uncertified_gains and not options.uncertified:
        raise CertificateError(NOT_CERTIFIED)
    if result.uncertified_gains:
        require_own_problem(result, network)
        how, remarks = UNCERTIFIED, [UNCERTIFIED, f"Written by h2synth {__version__}. {result.message}"]
    else:
        how, remarks, result = _verification(result, network, options.single)
    network = result.preparation.of(network)
    if banded := [y for s in network if not s.inputs for y in s.bands]:
        message = (
            f"The controller does not keep {listing(banded)} within bands, as that subsystem has no input."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    tables = installed_tables(result, network, device=options.subsystem, alarms=True)
    for name, level, low, high, *_ in tables.inputs:
        if not low <= level <= high:
            warnings.warn(
                f"{name!r} is {level:g} at the operating point, which is outside its limits.",
                DataWarning,
                stacklevel=3,
            )
    # A remark may quote a user's names, which must not end its comment.
    remarks = [*remarks, *standard_form(result)]
    lines = [
        line for remark in remarks for line in textwrap.wrap(remark.encode("unicode_escape").decode(), 100)
    ]
    text, vectors = source(tables, lines), vectors_table(tables)
    write_atomically(path, text)
    write_atomically(vectors_beside(path), vectors)
    return how


def _printer(
    path: PathLike, network: Network, options: Options
) -> Callable[[Tables, list[str]], str | bytes]:
    """Refuse whatever a format cannot carry."""
    name, single = PREFIX if options.prefix is None else as_prefix(options.prefix), options.single
    units = {x: unit_of(x, options.units or {}) for s in network for x in (*s.signal_names, "dt")}
    printers: dict[str, Any] = {
        ".py": python_source,
        ".c": partial(c_source, single=single, prefix=name),
        ".st": partial(st_source, single=single, name=name),
        ".fmu": partial(fmu_archive, single=single, name=name, units=units),
    }
    if (ending := Path(path).suffix.lower()) not in printers:
        raise input_error(path, "its name must end in .py, .c, .st or .fmu.")
    if ending != ".c" and options.subsystem is not None:
        raise input_error(path, "its name must end in .c for one subsystem.")
    if ending == ".py" and (single or options.prefix is not None):
        raise input_error(
            path, f"its name must end in .c, .st or .fmu for {'single precision' if single else 'a prefix'}."
        )
    if ending == ".st" and (planning := [s.name for s in network if needs_program(s)]):
        raise input_error(
            path,
            f"Structured Text cannot carry the quadratic program for the rate_limits and bands of "
            f"{listing(planning)}. Remove those keys, or export to C.",
        )
    if ending == ".fmu" and not network.inputs:
        raise input_error(path, "an FMU needs a controller with an input to set.")
    return printers[ending]  # type: ignore[no-any-return]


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
