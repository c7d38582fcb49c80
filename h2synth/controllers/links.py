"""Controllers whose links are late: what they may read, the check of that, and what their devices send."""

from collections.abc import Mapping

import attrs
import numpy as np

from h2synth.controllers.controller import Controller, Dynamics
from h2synth.controllers.filter_bank import Bank, TunedBank
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.core.linalg import selection
from h2synth.model.network import Network

# Relative to the largest response of an input, one below this is rounding.
NEGLIGIBLE = 1e-12


def with_lags(bank: Bank, delay: int) -> Bank:
    """Return a bank that starts with so many delays, so that its other levels need no recent value."""
    if isinstance(bank, TunedBank):
        return TunedBank(sections=[(0.0, 0.0)] * max(delay - 1, 0) + list(bank.sections))
    return attrs.evolve(bank, lags=max(bank.lags, delay))


def first_heard(delay: int, is_input: bool) -> int:
    """Return the first level of a signal's bank that a neighbour knows. A message leaves before the input."""
    return delay - (not is_input)


def late_state(state: str, delay: int) -> str:
    return f"{state}[late {delay}]"


def delay_lines(network: Network, delay: int) -> dict[str, Dynamics]:
    """Return the earlier values of the states of each subsystem that has followers."""
    lines = {}
    for s in (s for s in network if network.graph.followers[s.name]):
        states = [late_state(x, k) for k in range(1, delay + 1) for x in s.states]
        lines[s.name] = Dynamics(states, [*s.states, *states][: len(states)], np.eye(len(states)))
    return lines


def require_late_enough(controller: Controller, network: Network) -> None:
    """Raise CertificateError if an input answers another subsystem's signal before that can have arrived."""
    if not (delay := network.link_delay):
        return
    A, B, C, D = controller.matrices
    responses, passed = [abs(D)], B
    for _ in range(delay):
        responses.append(abs(C @ passed))
        passed = A @ passed
    place = {u: k for k, u in enumerate(controller.inputs)}
    for s in network:
        foreign = ~np.isin(controller.measured, (*s.states, *s.disturbances))
        for u in s.inputs:
            rows: Array = np.vstack([response[[place[u]]].toarray() for response in responses])
            early = foreign & (rows[:-1].max(axis=0) > NEGLIGIBLE * rows.max(axis=0))
            if early.any():
                raise CertificateError(
                    f"{u!r} answers {controller.measured[early.argmax()]!r} sooner than link_delay = "
                    f"{delay} allows"
                )


def as_sent(weights: Mapping[str, float], controller: Controller, delay: int) -> dict[str, float] | None:
    """Write a sum of other devices' present states by those of so many periods ago, if it can be."""
    found = dict(weights)
    for _ in range(delay):
        if found.keys() - {*controller.remembered_states}:
            return None
        names = [*controller.states, *controller.inputs]
        row = (
            np.array(list(found.values()))
            @ selection(list(found), controller.remembered_states)
            @ controller.update
        )
        found = {names[k]: float(row[k]) for k in np.flatnonzero(row)}
    return None if found.keys() & {*controller.inputs} else found
