"""Two generators on an infinite bus, with the lines' sines inside the proof for angles up to 60 degrees."""

import runpy

import control
import numpy as np

import h2synth as h2


def swing(_time, x, v, _parameters):
    """The truth, which the design does not see."""
    tie, line = 1.0 * np.sin(x[0]), 0.7 * np.sin(x[0] - x[1])
    return [*x[2:], (v[0] + v[2] - 0.5 * x[2] - tie - line) / 1.2, (v[1] + v[3] - 0.5 * x[3] + line) / 0.8]


def bends(readings):
    """How far each line's sine falls short of its angle. The controller reads these beside the angles."""
    across = {"tie": readings["angle1"], "line": readings["angle1"] - readings["angle2"]}
    return {name: angle - np.sin(angle) for name, angle in across.items()}


angles, powers, loads, dt = ["angle1", "angle2"], ["p1", "p2"], ["load1", "load2"], 0.2
grid = control.nlsys(swing, lambda t, x, v, p: x[:2], states=4, inputs=powers + loads, outputs=angles)
noise = {"disturbances": dict.fromkeys(loads, 0.1), "sensor_noise": dict.fromkeys(angles, 0.002), "dt": dt}


class Policy:
    def __init__(self, law, reset=lambda: None):
        self.law, self.reset = law, reset

    def step(self, readings, _setpoints):
        return self.law({name: readings[name] for name in angles} | bends(readings))


# The log: ten minutes of swings that are wide enough to show the sines.
dither = iter(np.repeat(np.random.default_rng(0).uniform(-0.5, 0.5, (1000, 2)), 3, axis=0))
log = h2.Simulation(grid, steps=3000, **noise).record(Policy(lambda _: dict(zip(powers, next(dither)))))
columns = dict(zip(log.names, log.signals))
columns |= bends(columns)

# Up to this angle, a bend is between 0 and 1 - sin(angle) / angle times its angle.
widest = np.radians(60)
sector = {"slopes": [0, 1 - np.sin(widest) / widest], "within": widest}
machines = h2.EquationSubsystem(
    name="grid",
    outputs=angles,
    inputs=powers,
    disturbances=["tie", "line"],
    derivatives={
        "angle1": "speed1",
        "angle2": "speed2",
        "speed1": "(p1 - D * speed1 - a * (angle1 - tie) - b * (angle1 - angle2 - line)) / M1",
        "speed2": "(p2 - D * speed2 + b * (angle1 - angle2 - line)) / M2",
    },
    parameters=dict.fromkeys(["M1", "M2", "D", "a", "b"], (0.1, 5)),
    sectors={"tie": sector | {"of": {"angle1": 1}}, "line": sector | {"of": {"angle1": 1, "angle2": -1}}},
    R=0.1 * np.eye(2),
    data=h2.Dataset.from_frame(columns),
)
network = h2.Network([machines], dt=dt)
result = h2.Auto().design(network)
print(result)

# On the nonlinear plant: the mean cost under the loads, and the way back from the edge of the range.
h2.export_controller("controller.py", result, network)
controller = runpy.run_path("controller.py")["Controller"]()
policy = Policy(controller.step, controller.reset)
weights = dict.fromkeys(angles, 1.0) | dict.fromkeys(powers, 0.1)
cost = h2.Simulation(grid, steps=1000, runs=3, weights=weights, **noise).score(policy)
swings = h2.Simulation(grid, steps=150, initial=[widest, 0, 0, 0], **noise).record(policy).signals[:2]
print(f"The true H2 norm is {cost.mean**0.5:.4f}, within the bound {result.h2_bound:.4f}.")
print(f"From 60 degrees, the angles are within {np.degrees(np.abs(swings[:, 75:]).max()):.1f} after 15 s.")
assert result.guarantee == {"kind": "proof"} and cost.interval[1] < result.h2_bound**2
