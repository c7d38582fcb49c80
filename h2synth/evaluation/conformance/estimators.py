"""Conformance of estimators, on a small plant that is known."""

from typing import Any

import numpy as np
from scipy import signal

from h2synth.core.errors import ConformanceError, require_type
from h2synth.data.dataset import Dataset
from h2synth.design.methods.auto import Auto
from h2synth.evaluation.conformance.models import as_conformance
from h2synth.identification.estimator import Estimator
from h2synth.model.kinds import OutputSubsystem
from h2synth.model.network import Network
from h2synth.sets.confidence import ConfidenceSet

# The plant is an ARX model, which lies in nearly every class. Its units and levels are far from 1 and 0.
NUMERATOR, DENOMINATOR, NOISE, LEVELS, PERIOD = [0, 8.0, 4.0], [1, -1.2, 0.45], 2.0, (300.0, 5.0), 0.5
SAMPLES, DRAWS, POINTS = 1000, 60, np.exp(1j * np.array([0.03, 0.3, 1.0]))
# On this log, least squares misses the responses by 1% or 2%. Honest draws put the truth within three of
# their standard deviations.
LARGEST_ERROR, DEVIATIONS = 0.25, 5.0


def check_estimator(estimator: Estimator, *, seed: int = 0) -> None:
    """Fit a log of an easy plant, and test the nominal model, its noise, its draws and a design on them.

    Examples
    --------
    >>> h2.check_estimator(h2.MultiscaleEstimator())
    """
    require_type(estimator, Estimator, "estimator")
    name, (u, e) = type(estimator).__name__, np.random.default_rng(seed).normal(size=(2, SAMPLES))
    y = signal.lfilter(NUMERATOR, DENOMINATOR, u) + signal.lfilter([NOISE], DENOMINATOR, e)
    options: Any = {
        "operating_point": "fit",
        "noise": ConfidenceSet(asymptotic=True),
        "R": 100.0,
        "load": {"heat": 0.2},
    }
    data = Dataset(y + LEVELS[0], u + LEVELS[1], ["level"], ["heat"])
    network = Network(
        [OutputSubsystem(name="tank", outputs=["level"], inputs=["heat"], data=data, **options)], PERIOD
    )
    truth, noise = (np.polyval(top, POINTS) / np.polyval(DENOMINATOR, POINTS) for top in (NUMERATOR, [NOISE]))

    def require(holds: object, fault: str) -> None:
        if not holds:
            raise ConformanceError(f"{name} {fault}.", {"network": network})

    require(type(estimator).fit is Estimator.fit, "overrides fit, which validates. Write _fit")
    with as_conformance(name):
        result, model = Auto(estimators=[estimator]).design(network), estimator.fit(network)
        drawn, again = (model.draw_plants(DRAWS, np.random.default_rng(seed)) for _ in range(2))
    heat = np.equal(model.plant.inputs, "heat")
    nominal, *responses = (plant.response(POINTS)[:, 0] for plant in (model.plant, *drawn))
    error, spread = np.abs(nominal[:, heat][:, 0] - truth), np.std(responses, axis=0)[:, heat][:, 0]
    require(
        all(error < LARGEST_ERROR * np.abs(truth)),
        "misses the plant's response. Check its sign, units and delay",
    )
    loudness = np.linalg.norm(nominal[:, ~heat], axis=1) / np.abs(noise)
    require(
        heat.all() or 0.5 < np.median(loudness) < 2,
        "has noise of the wrong size. Each noise input has unit variance",
    )
    require(
        all(np.array_equal(a.B, b.B) and np.array_equal(a.A, b.A) for a, b in zip(drawn, again)),
        "must draw from the generator that it is given",
    )
    require(
        all(error < DEVIATIONS * spread), "is too sure of itself: the true plant lies far outside its draws"
    )
    require(
        result.certified, f"gave no certified controller for an easy plant. {result.message}".rstrip(". ")
    )
