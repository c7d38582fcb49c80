"""The operating point of a model with many time scales."""

import numpy as np

from h2synth.fitting.estimate import recorded_log
from h2synth.fitting.operating_point import OUTPUT_FREEDOM, Balance, operating_points
from h2synth.identification.posterior import Posterior
from h2synth.loops.models import Models, Part


def fitted_levels(models: Models) -> dict[str, dict[str, float]]:
    """Return an equilibrium near the log's means, as far as the log tells one from another."""
    balances = list(map(_balance, models.parts, models.posteriors()))
    if not models.joint:
        return operating_points(models.fitting, {s.name: own for s, own in zip(models.network, balances)})
    (part,), ((static, offset, doubt),) = models.parts, balances
    freedom = [OUTPUT_FREEDOM if x in part.outputs else float(x in part.inputs) for x in part.signals]
    G = static * part.log.sizes * freedom / doubt[:, None]
    moves = part.log.sizes * freedom * (G.T @ np.linalg.solve(G @ G.T + np.eye(len(G)), offset / doubt))
    moved, levels = dict(zip(part.signals, moves.tolist())), {}
    for s in models.network:
        log = recorded_log(s)
        assert log is not None
        means = dict(zip(s._signals, log.mean.tolist()))
        levels[s.name] = {x: means[x] + moved[x] for x in (*s.states, *s.inputs, *s.disturbances)}
    return levels


def _balance(part: Part, posterior: Posterior) -> Balance:
    outputs, bank = len(part.outputs), posterior.bank
    at_rest = bank.response(np.ones(1))[0] @ posterior.mean.reshape(outputs, bank.size, -1)
    doubt = np.linalg.norm(posterior.root, axis=1) / np.sqrt(posterior.samples)
    return Balance(np.eye(*at_rest.shape) - at_rest, posterior.offset, doubt)
