"""The paper's comparison on the IEEE 39-bus grid, with the two methods that go beyond it.

The harness records one experiment, gives each method the same data, and scores the gains on the true
plant. Look at `entries`: the sparse gains use a twelfth of the full one's.
"""

import matplotlib.pyplot as plt

import h2synth as h2

plant = h2.swing_plant(seed=0)
comparison = h2.compare(plant, noise_energies=[1e-3])
print(comparison)
comparison.to_csv("comparison.csv")

_, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), width_ratios=(2, 3), layout="constrained")
h2.plot_network(plant.model, left)
h2.plot_comparison(comparison, right)
plt.savefig("comparison.png", dpi=110)
plt.show()
