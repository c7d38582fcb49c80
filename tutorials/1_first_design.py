"""A first design: three vehicles in a one-way platoon.

Each vehicle has a spacing error and a speed error, and feels the speed of the one ahead. We know how
spacing follows from speed, and that gusts act on the speed. Drag and engine response are unknown.
"""

import matplotlib.pyplot as plt
import numpy as np

import h2synth as h2

# Make a recording. In practice this comes from the vehicles, through h2.load_data.
dt, gust, rng = 0.5, 0.02, np.random.default_rng(0)
drag, engine = np.array([[0.95], [0.9], [0.93]]), np.array([[0.5], [0.3], [0.4]])
x, u = np.zeros((3, 2, 201)), rng.uniform(-1, 1, (3, 200))
for k in range(200):
    spacing, speed = x[:, :1, k], x[:, 1:, k]
    x[:, :1, k + 1] = spacing + dt * (np.vstack([0, speed[:-1]]) - speed)
    x[:, 1:, k + 1] = drag * speed + engine * u[:, k, None] + rng.uniform(-gust, gust, (3, 1))
states = [[f"spacing{i}", f"speed{i}"] for i in range(3)]
data = h2.Dataset(x.reshape(6, -1), u, np.ravel(states), [f"throttle{i}" for i in range(3)])

# Say what each vehicle knows. A nan is an unknown entry.
vehicles = [
    h2.GrayBoxSubsystem(
        name=f"car{i}",
        states=states[i],
        inputs=[f"throttle{i}"],
        neighbors={f"car{i - 1}": states[i - 1]} if i else {},
        A=[[1, -dt], [0, np.nan]],
        B=[[0], [np.nan]],
        coupling={f"car{i - 1}": [[0, dt], [0, 0]]} if i else {},
        B_d=[[0], [1]],
        data=data,
        noise=h2.PerSampleBound(gust),
    )
    for i in range(3)
]
network = h2.Network(vehicles, dt)

# Design. Only a certified result has gains, and its bound holds for every platoon that fits.
result = h2.DistributedRefined().design(network)
print(result)
print("car1 uses", result.gains["car1"].states, "with K =", result.gains["car1"].K.round(2))
plausible = h2.Plant.sample(network, rng, edge=True)
print(f"One such platoon has the H2 norm {plausible.h2_norm(result):.4f}.")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
h2.plot_gain(result, left)
h2.plot_response(network, result, right, steps=30)
plt.show()
