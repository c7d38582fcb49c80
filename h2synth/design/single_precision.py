"""A controller whose coefficients are rounded to floats, certified again."""

import contextlib

import attrs
import numpy as np

from h2synth.controllers.gains import Gain
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.core.immutable import FrozenMapping
from h2synth.design.methods.analysis import analyze
from h2synth.design.results.result import Result
from h2synth.design.results.verification import fingerprints, verified
from h2synth.model.network import Network


def in_single_precision(result: Result, network: Network) -> tuple[float, Result]:
    """Round a verified controller's coefficients to floats, and certify it again. Returns the bound too."""
    structures = {
        name: attrs.evolve(one, memory=attrs.evolve(one.memory, filter=_rounded(one.memory.filter)))
        for name, one in result.structures.items()
    }
    rounded = attrs.evolve(
        result,
        gains=FrozenMapping(
            {name: Gain(g.inputs, g.states, _rounded(g.K)) for name, g in result.offered_gains.items()}
        ),
        dynamics={name: attrs.evolve(own, rows=_rounded(own.rows)) for name, own in result.dynamics.items()},
        structures=structures,
    )
    with contextlib.suppress(CertificateError):
        return verified(attrs.evolve(rounded, fingerprints=fingerprints(network, rounded)), network)
    again = analyze(network, rounded, bad_plant=False).result
    if not again.certified:
        raise CertificateError(
            f"no certificate was found for the controller in single precision. {again.message}".rstrip(". ")
        )
    again = attrs.evolve(again, levels=result.levels, feedforward=result.feedforward)
    return verified(attrs.evolve(again, fingerprints=fingerprints(network, again)), network)


def _rounded(values: Array) -> Array:
    return np.array(values, np.float32).astype(float)
