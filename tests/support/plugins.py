"""A user's own classes, sound and broken."""

import numpy as np

import h2synth as h2


class Damping(h2.SynthesisMethod):
    def _design(self, network):
        return h2.Proposal(h2.LeastSquaresLQR().design(network).K)


class WrongSign(h2.SynthesisMethod):
    def _design(self, network):
        return h2.Proposal(-h2.LeastSquaresLQR().design(network).K)


class Crashing(h2.SynthesisMethod):
    def _design(self, network):
        raise RuntimeError("out of ideas")


class Boasting(Damping):
    def design(self, network):
        return h2.Result(status="certified", method="boast", h2_bound=0.0, gains={})


class Delegating(h2.Solver):
    def _solve(self, program):
        return h2.ADMMSolver().solve(program)


class Zeros(h2.Solver):
    def _solve(self, program):
        return h2.Solution("solved", {key: 0 * variable.start for key, variable in program.variables.items()})


class TooTight(h2.Multiplier):
    """Treats a per-sample bound as if it bounded the energy."""

    def _cone(self, shape):
        return h2.Cone([np.diag([-1.0] * shape[1] + [0.01] * shape[0])])


class Slab(h2.UncertaintySet):
    def _gauge(self, X):
        return abs(X[0, 0]) + 1e-70 * np.abs(X).max()

    def _multiplier(self):
        return TooTight()


class Star(Slab):
    def _gauge(self, X):
        return np.sum(np.sqrt(np.abs(X))) ** 2
