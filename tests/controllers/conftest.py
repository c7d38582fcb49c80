import numpy as np
import pytest
from compiled import INPUTS, OUTPUTS
from rigs import record, rooms

import h2synth as h2


@pytest.fixture(scope="module")
def building():
    rng = np.random.default_rng(0)
    y, u = record(rooms(2), rng.uniform(-1, 1, (2, 800)), rng)
    data = h2.Dataset(np.vstack([y + 20, rng.normal(size=800) + 5]), u + 40, [*OUTPUTS, "outdoor"], INPUTS)
    data = data.altered(missing=(-9999.0,))
    subsystems = [
        h2.OutputSubsystem(
            name=f"s{k}",
            outputs=[OUTPUTS[k]],
            inputs=[INPUTS[k]],
            neighbors={f"s{1 - k}": [OUTPUTS[1 - k]]},
            neighbor_inputs={f"s{1 - k}": [INPUTS[1 - k]]},
            disturbances=["outdoor"],
            integral=[OUTPUTS[k]],
            limits={INPUTS[k]: (30, 50)},
            lags=2,
            data=data,
            noise=h2.ConfidenceSet(),
            operating_point="fit",
        )
        for k in range(2)
    ]
    return (network := h2.Network(subsystems, 60.0)), h2.Structured().design(network)
