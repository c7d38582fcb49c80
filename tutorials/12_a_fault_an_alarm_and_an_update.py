"""A heated tank loses its sensor for a while, then gets a stronger heater. The alarm leads to an update."""

import runpy

import numpy as np

import h2synth as h2


class Tank:
    def __init__(self):
        self.rng, self.water, self.coil, self.gain = np.random.default_rng(0), 50.0, 40.0, 0.5

    def read(self):
        return self.water + self.rng.normal(0, 0.05)

    def heat(self, power):
        self.water += 0.08 * (30 + self.gain * self.coil - self.water) + self.rng.normal(0, 0.02)
        self.coil += 0.4 * (power - self.coil)


def problem(log):
    """The same problem for any log: follow a set point, heat from 0 to 100%, and stay below 58 degrees."""
    data = h2.Dataset.from_frame(log)
    signals = {"outputs": ["T"], "inputs": ["heater"], "integral": ["T"], "tolerance": {"T": 1, "heater": 15}}
    limits = {"limits": {"heater": (0, 100)}, "bands": {"T": (0, 58)}, "load": {"heater": 1.0}}
    one = h2.OutputSubsystem(
        name="tank", data=data, noise=h2.ConfidenceSet(), operating_point="fit", **signals, **limits
    )
    return h2.Network([one], dt=10.0)


def run(controller, steps, lost=()):
    log = {"T": [], "heater": []}
    for k in range(steps):
        reading = np.nan if k in lost else tank.read()
        power = controller.step({"T": reading}, setpoints={"T": 50 + 4 * (k // 60 % 2)})["heater"]
        tank.heat(power)
        log["T"].append(reading)
        log["heater"].append(power)
    return log


tank, log = Tank(), {"T": [], "heater": np.random.default_rng(1).choice([30.0, 50.0], 200).repeat(4)}
for power in log["heater"]:
    log["T"].append(tank.read())
    tank.heat(power)
result = h2.Auto().design(network := problem(log))
print(result, h2.fault_test(result, network), sep="\n")
h2.export_controller("controller.py", result, network)
controller = runpy.run_path("controller.py")["Controller"](lost="predict")

# The sensor is lost over a step of the set point. The controller goes on with its prediction.
run(controller, 115, lost=range(50, 115))
print(f"With {controller.lost} lost, the water is at {tank.water:.1f} degrees for a set point of 54.")
before = run(controller, 300)
assert h2.monitor(result, network, before).fits

# The heater is replaced by a stronger one, and nobody tells the controller.
tank.gain = 1.0
log = {name: before[name] + values for name, values in run(controller, 900).items()}
print("The controller's own alarms:", controller.alarms)
print(found := h2.monitor(result, network, log))

# On the command line this is `h2synth design --from`, with the new log as the problem's data.
since = found.alarms["T"].raised + 50
newer = problem({name: values[since:] for name, values in log.items()})
update = h2.redesign(newer, result)
print(update, h2.compare_with_baseline(update, newer, result), sep="\n")
