"""Writing a multiplier: a cheaper description of per-sample noise.

The built-in multiplier has one weight per sample. This one has one per window of samples, each of
which has at most its length times bound^2 of energy. Shorter windows know more.
"""

import matplotlib.pyplot as plt
import numpy as np

import h2synth as h2


class Windows(h2.Multiplier):
    """For each window: the sum of d_k d_k' is at most its length times bound^2 I."""

    def __init__(self, bound, length):
        self.bound, self.length = bound, length

    def _cone(self, shape):
        channels, samples = shape
        basis = []
        for start in range(0, samples, self.length):
            inside = np.zeros(samples)
            inside[start : start + self.length] = 1
            energy = np.full(channels, inside.sum() * self.bound**2)
            basis.append(np.diag(np.concatenate([-inside, energy])))
        return h2.Cone(basis)


noise = h2.PerSampleBound(0.2)
h2.check_multiplier(Windows(0.2, 4), noise, (2, 12))

# A wrong one is caught, with a member of the set that it would exclude.
try:
    h2.check_multiplier(Windows(0.1, 4), noise, (2, 12))
except h2.ConformanceError as error:
    print(error, error.counterexample["X"].shape)

# It now works in every method, with every solver that can take the method's program.
plant = h2.swing_plant([(1, 2), (2, 3)])
data, lengths = plant.simulate(5, 20, noise=0.2), [1, 2, 5, 20, 100]
networks = [plant.network(data, noise.with_multiplier(Windows(0.2, length))) for length in lengths]
for method in (h2.DistributedGrayBox(), h2.DistributedGrayBox(h2.CVXPYSolver()), h2.Structured()):
    bounds = [method.design(network).h2_bound for network in networks]
    print(method.name, method.solver.name, np.round(bounds, 4))
    plt.semilogx(lengths, bounds, "o-", label=f"{method.name} by {method.solver.name}")
plt.xlabel("window length")
plt.ylabel("certified H2 bound")
plt.legend()
plt.show()
