"""Writing a method and a solver, and comparing them with the built-in ones.

The method prunes the small entries of an LQR gain, and asks the robust analysis for a certificate.
Where there is none, its result has the status no_guarantee.
"""

import matplotlib.pyplot as plt
import numpy as np

import h2synth as h2


class PrunedLQR(h2.SynthesisMethod):
    def __init__(self, threshold=0.1):
        self.threshold = threshold

    def _design(self, network):
        K = h2.LeastSquaresLQR().design(network).K
        K[np.abs(K) < self.threshold * np.abs(K).max()] = 0
        analysis = h2.analyze(network, K, bad_plant=False)
        return h2.Proposal(K, analysis.result.certificate)


class PlainClarabel(h2.Solver):
    def _solve(self, program):
        problem, variables = program.to_cvxpy(margin=1e-6)
        problem.solve(solver="CLARABEL")
        if problem.status.startswith("infeasible"):
            return h2.Solution("infeasible")
        return h2.Solution("solved", {key: variable.value for key, variable in variables.items()})


h2.check_method(PrunedLQR())
h2.check_solver(PlainClarabel())

methods = {
    "pruned LQR": PrunedLQR(),
    "Theorem 1, by our solver": h2.DistributedGrayBox(PlainClarabel()),
    "structured": h2.Structured(),
}
plant = h2.swing_plant([(k, (k + 1) % 6) for k in range(6)])
comparison = h2.compare(plant, methods, noise_energies=[0.01, 0.1, 1])
print(comparison)
h2.plot_comparison(comparison)
plt.show()
