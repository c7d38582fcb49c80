"""What equations buy: the cost and the bound against the length of the log, with and without them."""

import control
import matplotlib.pyplot as plt
import numpy as np

import h2synth as h2

# The truth, which no design sees: two rooms, each with its air and a wall that no sensor shows.
A = [[-1.0, 0.7, 0.2, 0], [0.2, -0.3, 0, 0], [0.2, 0, -0.8, 0.5], [0, 0, 0.25, -0.35]]
heaters = np.array([[1.0, 0], [0, 0], [0, 0.8], [0, 0]])
system = control.c2d(control.ss(A, np.hstack([heaters, 0.3 * heaters]), np.eye(4)[::2], 0), 0.25)
system.update_names(inputs=["heat1", "heat2", "load1", "load2"], outputs=["T1", "T2"])
parts = {
    f"room{k}": {
        "states": [2 * k - 2, 2 * k - 1],
        "inputs": [f"heat{k}"],
        "disturbances": [f"load{k}"],
        "measurements": [f"T{k}"],
        "sensor_noise": 0.03,
        "R": 0.1,
    }
    for k in (1, 2)
}
plant = h2.Plant(system, parts)

# What the engineer knows: the form of the heat balances, and each parameter within a factor of five.
ranges = {"link": (0.04, 1), "loss": 0.1}
for k in (1, 2):
    ranges |= {f"R{k}": (0.3, 8), f"C{k}": (0.2, 5), f"tau{k}": (1, 25)}


def rooms(plant, noise_energy, seed):
    log = plant.simulate(1, 1000, noise=1.0, seed=seed, distribution="gaussian")
    subsystems = [
        h2.EquationSubsystem(
            name=f"room{k}",
            outputs=[f"T{k}"],
            inputs=[f"heat{k}"],
            neighbors={f"room{j}": [f"T{j}"]},
            neighbor_inputs={f"room{j}": [f"heat{j}"]},
            derivatives={
                f"T{k}": f"((wall{k} - T{k}) / R{k} + heat{k}) / C{k} - loss * T{k} + link * (T{j} - T{k})",
                f"wall{k}": f"(T{k} - wall{k}) / tau{k} - loss * wall{k}",
            },
            parameters=ranges,
            R=0.1,
            data=log,
        )
        for k, j in [(1, 2), (2, 1)]
    ]
    return h2.Network(subsystems, dt=0.25)


# With `lengths`, each log is cut short, and an experiment with equations also runs without them.
comparison = h2.compare(
    plant, ["auto"], experiments={"rooms": rooms}, lengths=[60, 120, 300, 1000], seeds=range(3)
)
for row in comparison.summary():
    print(
        f"{row['experiment']:25} {row['length']:5} rows: cost {row['cost_ratio']:.3f}, bound "
        f"{row['bound_ratio']:.2f}"
    )
print("Both are squared, over the optimum, and medians of three logs.")

figure, (costs, bounds) = plt.subplots(2, figsize=(8, 6), layout="constrained")
h2.plot_comparison(comparison, costs, bounds=False)
h2.plot_comparison(comparison, bounds)
figure.savefig("equations.png")
print("Wrote equations.png.")
