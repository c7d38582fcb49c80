"""A grid of generators, of which only the frequencies are measured. Their equations are known in form."""

from pathlib import Path

import control
import numpy as np

import h2synth as h2

# The truth, which the design does not see. Each angle is measured from the first machine's.
inertia, damping = np.array([1.2, 0.8, 1.5, 1.0]), 0.4
lines = {(1, 2): 1.0, (2, 3): 0.6, (3, 4): 1.3, (1, 4): 0.8}
incidence = np.array([np.eye(4)[i - 1] - np.eye(4)[j - 1] for i, j in lines])
pull = -(incidence.T * list(lines.values())) @ incidence / inertia[:, None]
A = np.block([[np.zeros((3, 3)), np.eye(4)[1:] - np.eye(4)[0]], [pull[:, 1:], np.diag(-damping / inertia)]])
B = np.vstack([np.zeros((3, 4)), np.diag(1 / inertia)])
grid = control.c2d(control.ss(A, B, np.eye(7)[3:], 0), 0.25)

# The log: 100 seconds with a dither on each machine's power, loads that nobody records, and noisy sensors.
rng = np.random.default_rng(0)
power = np.repeat(rng.uniform(-1, 1, (4, 200)), 2, axis=1)
response = control.forced_response(grid, U=power + 0.2 * rng.normal(size=(4, 400)))
frequency = 50 + response.outputs + 0.01 * rng.normal(size=(4, 400))
np.savetxt(
    "grid.csv", np.vstack([power, frequency]).T, "%.4f", ",", header="p1,p2,p3,p4,f1,f2,f3,f4", comments=""
)

# The angles are hidden states. An equation may use those of its neighbours, and all share the damping D.
problem = ['format = 2\ndt = 0.25\ndata = "grid.csv"\n\n[operating_point]']
problem += [f"f{k} = 50" for k in range(1, 5)]
problem += ["\n[parameters]\nD = [0.05, 2]", *(f"M{k} = [0.3, 5]" for k in range(1, 5))]
problem += [f"b{i}{j} = [0.1, 5]" for i, j in lines]
for k in range(1, 5):
    near = {i + j - k: f"b{i}{j}" for i, j in lines if k in (i, j)}
    flows = " + ".join(f"{line} * (angle{j} - angle{k})" for j, line in near.items())
    problem.append(f"""
[[subsystem]]
name = "generator{k}"
outputs = ["f{k}"]
inputs = ["p{k}"]
neighbors = {[f"generator{j}" for j in near]}
derivatives.angle{k} = "f{k} - 50"
derivatives.f{k} = "(p{k} - D * (f{k} - 50) + {flows}) / M{k}"
R = [[0.1]]""")
Path("grid.toml").write_text("\n".join(problem) + "\n")

result = h2.Auto().design(h2.load_problem("grid.toml"))
print(result, result.model_check.message, sep="\n")
truth = {"D": damping} | {f"M{k + 1}": M for k, M in enumerate(inertia)}
truth |= {f"b{i}{j}": value for (i, j), value in lines.items()}
for name, own in sorted(result.parameters.items()):
    print(
        f"{name:4} is {truth[name]:.2f}; fitted {own['estimate']:.3f}, from {own['low']:.3f} to "
        f"{own['high']:.3f}"
    )

# The loop on the true grid, from the loads and the sensors' noise to the weighted frequencies and powers.
system = control.ss(grid.A, np.hstack([grid.B, 0.2 * grid.B]), grid.C, 0, 0.25)
system.update_names(
    inputs=[f"{x}{k}" for x in ("p", "load") for k in range(1, 5)], outputs=["f1", "f2", "f3", "f4"]
)
whole = {"states": range(7), "inputs": range(4), "disturbances": range(4, 8), "measurements": range(4)}
plant = h2.Plant(system, {"grid": whole | {"sensor_noise": 0.01, "R": 0.1 * np.eye(4)}})
print(
    f"True H2 norm {plant.h2_norm(result):.4f}, within the bound {result.h2_bound:.4f}. "
    f"The optimum is {plant.optimal_h2_norm:.4f}, and no control gives {plant.h2_norm(None):.4f}."
)
