"""What every baseline reads from a network, and how it answers."""

import warnings
from typing import Any

import numpy as np

import h2synth as h2

NOT_EXCITING = "The states and inputs of the log do not have full rank."


class Recorded:
    """The log and the cost of a network as its user stated it, as one system with no graph."""

    def __init__(self, network: h2.Network, method: str, *, needs_states: bool = False) -> None:
        self.network = network = h2.Network([s.stated for s in network], network.dt)
        if needs_states and any(isinstance(s, h2.OutputSubsystem) for s in network):
            raise h2.UnsupportedProgramError(f"{method} needs measured states. Try subspace-lqg or deepc.")
        if any(s.integral for s in network) or network.link_delay:
            raise h2.UnsupportedProgramError(f"{method} has neither integral action nor a link_delay.")
        self.outputs, self.inputs = list(network.states), list(network.inputs)
        # The cost of a step is the squared norm of this times the outputs and then the inputs.
        self.weight = network.performance_map

    def windows(self, steps: int = 1) -> tuple[Any, Any]:
        """Return so many steps of all signals, with the latest first, and the outputs that follow."""
        return self.network.design_data.transitions(self.outputs, self.outputs + self.inputs, lags=steps)

    def system(self, A: Any, B: Any, C: Any, D: Any) -> Any:
        """A system, unlike a bare gain, makes the design look for a certificate."""
        import control

        return control.ss(A, B, C, D, self.network.dt or True, inputs=self.outputs, outputs=self.inputs)

    def feedback(self, K: Any) -> Any:
        """Return the system u = K x."""
        return self.system([], [], [], K)


def is_exciting(past: Any) -> bool:
    sizes = np.linalg.norm(past, axis=1, keepdims=True)
    return bool(sizes.all()) and np.linalg.matrix_rank(past / sizes) == len(past)


def compressed(rows: Any) -> Any:
    """Return the lower triangular matrix whose rows have the same inner products."""
    return np.transpose(np.linalg.qr(rows.T, mode="r"))


def solves(problem: Any) -> bool:
    """Solve a cvxpy problem. An inaccurate answer will do, since nothing rests on it."""
    import cvxpy as cp

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(cp.CLARABEL)
        except cp.SolverError:
            return False
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def no_controller(reason: str) -> h2.Proposal:
    return h2.Proposal(solution=h2.Solution("not_converged", message=reason))


def require_number(value: Any, name: str, low: float, high: float = np.inf, kind: Any = int | float) -> None:
    if not (isinstance(value, kind | np.integer) and low <= value < high):
        wanted = "a whole number" if kind is int else "a number"
        below = f" and below {high:g}" if high < np.inf else ""
        raise h2.InputError(f"{name} must be {wanted} of at least {low:g}{below}, not {value!r:.40}.")
