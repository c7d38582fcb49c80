"""The LMIs of the paper's Theorem 1, for one agent, block by block as in docs/mathematics.md.

With no neighbours they are the centralized LMIs, and with no uncertainty the textbook ones.
Here, as in the paper, u = K x with K = Y E_N^-1.
"""

from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.core.immutable import remembered
from h2synth.core.linalg import (
    block_diagonal,
    identity,
    inverse_factor,
    is_positive_definite,
    nonzero,
    psd_factor,
    spans,
    symmetrize,
)
from h2synth.lmi.expressions import Expression, Placed, positive_definite
from h2synth.lmi.program import Inequality, Key, Part, Values, Variable, Weighted
from h2synth.lmi.scaling import one_step_gain
from h2synth.model.uncertain.local import Channel, UncertainModel
from h2synth.sets.multiplier import Weights

# The first guess, in units where the agent's uncoupled regulator has E near I.
START_E = 0.1
START_S = 0.03
START_T = 1.0
SMALLEST_Z = 0.01
INDEFINITE = "a Lyapunov matrix is not positive definite"
# Checkpoints hold the variables in this order. Any others follow.
ORDER = {kind: place for place, kind in enumerate(["E", "weights", "Phi", "Y", "S", "T"])}


@attrs.frozen(eq=False)
class Surroundings:
    """An agent's place in the graph."""

    # The number of states of each subsystem that drives it, and of inputs of those whose inputs act on it.
    neighbors: Mapping[str, int] = attrs.field(factory=dict)
    acting: Mapping[str, int] = attrs.field(factory=dict)
    # The subsystems that it drives, and those on which its own inputs act.
    followers: Sequence[str] = ()
    driven: Sequence[str] = ()


class AgentProgram:
    """One agent's variables and inequalities, in scaled units.

    More may be added before ``part`` is called.
    """

    def __init__(self, name: str, model: UncertainModel, around: Surroundings) -> None:
        self.name, self.model, self.around = name, model, around
        self.variables: dict[Key, Variable] = {}
        self.shared: dict[str, set[Key]] = {j: set() for j in (*around.neighbors, *around.followers)}
        n, m = len(model.known), model.inputs
        self.E = self.declare(("E", name), identity(n, START_E), around.followers, owner=name)
        for j, n_j in around.neighbors.items():
            self._add(("E", j), n_j, START_E, j, owner=j)
        self._members = {name: n, **around.neighbors}
        self._E_N = Expression.of_diagonal({("E", j): n_j for j, n_j in self._members.items()})
        # Y is counted from a nominal gain, so that E_N and Y do not have to cancel in floating point.
        self._EY = np.concatenate([identity(model.states), -nominal_gain(model)]) @ self._E_N
        if m:
            Y = self.declare(("Y", name), np.zeros((m, model.states)), symmetric=False)
            self._EY += identity(model.states + m)[:, model.states :] @ Y
        # The size of B_d is moved into the cost.
        B_d, size = disturbance_direction(model)
        Phi = self.declare(("Phi", name), identity(B_d.shape[1], 2 / START_E))
        self.objective = self.squared_h2_bound = size * Phi.trace()
        self.performance = positive_definite([[Phi, B_d.T], [..., self.E]])
        # The disturbance's share of E, which is 1 / gamma^2 for an H-infinity level gamma.
        self.beta: Expression | float = model.beta
        self._starts = self._declare_weights(model, "")
        self.further: list[Inequality] = []
        # Expressions that must be zero.
        self.equalities: list[Expression] = []

    @property
    def E_N(self) -> Expression:
        return self._E_N.separated()

    @property
    def Y(self) -> Expression:
        return (identity(len(self._EY.constant))[self.model.states :] @ self._EY).separated()

    def stability(
        self, model: UncertainModel, beta: Expression | float, prefix: str = ""
    ) -> list[Inequality]:
        """Return Theorem 1's main LMI, and those of the multipliers' cones.

        ``prefix`` names a second copy.
        """
        channels = [_lifted(channel, SMALLEST_Z) or channel for channel in model.channels]
        E_S, (T_in, T_out) = self._coupling(prefix), self._acting_inputs(prefix)
        starts = self._declare_weights(model, prefix) if prefix else self._starts
        # These carry the minus signs of their blocks. EY is E_N above Y.
        AB, B_j = _split(model, -model.nominal)
        CD_z, D_zj = _split(model, -np.concatenate([model.known[:0], *(c.output for c in channels)]))
        CD_y, D_yj = _split(model, -model.output)
        own_inputs = list(range(model.states, model.own_inputs.stop))
        sent, EY = -identity(model.own_inputs.stop)[own_inputs * len(self.around.driven)], self._EY
        E_x = self.E - beta * (model.B_d @ model.B_d.T) if beta else self.E
        zero, one = np.zeros((len(CD_z),) * 2), identity(len(CD_y))
        # fmt: off
        lmi = positive_definite([
            # x+  z     x_N        u_j          y                u
            [E_x, 0,    AB @ EY,   B_j @ T_in,  0,               0],
            [..., zero, CD_z @ EY, D_zj @ T_in, 0,               0],
            [..., ...,  E_S,       0,           (CD_y @ EY).T,   (sent @ EY).T],
            [..., ...,  ...,       T_in,        (D_yj @ T_in).T, 0],
            [..., ...,  ...,       ...,         one,             0],
            [..., ...,  ...,       ...,         ...,             T_out],
        ])
        # fmt: on
        minus_Pi, cones = self._multipliers(channels, starts, prefix)
        return [Inequality(lmi.constant, lmi.terms + minus_Pi), *cones]

    def declare(
        self,
        key: Key,
        start: Array,
        peers: Sequence[str] = (),
        owner: str | None = None,
        symmetric: bool = True,
    ) -> Expression:
        """Add a matrix variable, on which these peers must agree with the agent."""
        self.variables[key] = Variable("symmetric" if symmetric else "full", start, owner=owner)
        for peer in peers:
            self.shared[peer].add(key)
        return Expression.of_variable(key, *start.shape)

    def _add(self, key: Key, size: int, start: float, peer: str, owner: str | None = None) -> Key:
        """Add a symmetric variable of an edge."""
        self.variables[key] = Variable("symmetric", identity(size, start), owner=owner)
        self.shared[peer].add(key)
        return key

    def part(self, fingerprint: Callable[[], str] | None = None) -> Part:
        stability, *cones = self.stability(self.model, self.beta)
        variables = dict(sorted(self.variables.items(), key=lambda item: ORDER.get(item[0][0], len(ORDER))))
        cost: dict[Key, Array] = {}
        for term in self.objective.terms:
            cost[term.key] = cost.get(term.key, 0) + term.coefficients()[0, 0]
        cost = {key: symmetrize(c) if variables[key].kind == "symmetric" else c for key, c in cost.items()}
        shared = {peer: tuple(sorted(keys)) for peer, keys in self.shared.items()}
        inequalities = stability, self.performance, *cones, *self.further
        return Part(self.name, variables, cost, inequalities, shared, fingerprint)

    def _declare_weights(self, model: UncertainModel, prefix: str) -> list[Array]:
        """Add the variables of each channel's multiplier, and return their first guesses."""
        starts = list(map(_first_weights, model.channels))
        for number, (channel, start) in enumerate(zip(model.channels, starts)):
            key = weight_key(self.name, number, prefix)
            self.variables[key] = Variable("vector", start, channel.weights.nonnegative)
        return starts

    def _coupling(self, prefix: str) -> Expression:
        """Return diag(E - the sum of S_ki over the followers k, S_ij for each neighbour j)."""
        name, S, n = self.name, f"{prefix}S", len(self.model.known)
        own, *others = spans(self._members.values())
        placed = [
            (self._add((S, name, j), n_j, START_S, j), place)
            for (j, n_j), place in zip(self.around.neighbors.items(), others)
        ]
        placed += [(self._add((S, k, name), n, START_S, k), own) for k in self.around.followers]
        one = identity(self.model.states)
        first = one[:, own] @ one[own]
        return first @ self._E_N + (one - 2 * first) @ Expression.of_variable(Placed(placed), *one.shape)

    def _acting_inputs(self, prefix: str) -> tuple[Expression, Expression]:
        """An input that acts across an arc weighs T^-1: as a column at its head, and as an output
        at its tail.
        """
        name, T, m = self.name, f"{prefix}T", self.model.inputs
        T_in = {self._add((T, name, j), m_j, START_T, j): m_j for j, m_j in self.around.acting.items()}
        T_out = {self._add((T, k, name), m, START_T, k): m for k in self.around.driven}
        return Expression.of_diagonal(T_in), Expression.of_diagonal(T_out)

    def _multipliers(
        self, channels: Sequence[Channel], starts: Sequence[Array], prefix: str
    ) -> tuple[tuple[Weighted, ...], list[Inequality]]:
        """Return -Pi for each channel, on its rows of x+ and z, and the LMIs that keep Pi in its cone."""
        terms, cones = [], []
        _, *z_rows = spans([len(self.model.known), *(len(channel.output) for channel in channels)])
        for number, (channel, start, z) in enumerate(zip(channels, starts, z_rows)):
            key = weight_key(self.name, number, prefix)
            rows = np.concatenate([channel.rows, np.arange(z.start, z.stop)])
            terms.append(Weighted(key, np.arange(len(start)), rows, -channel.basis))
            # Each cone's own inequality gets a unit diagonal at the start, or the slack would swamp a small
            # one.
            cone = Weights(channel.weights.nonnegative, channel.weights.constraints, start)
            for entries, matrices in cone.in_units(np.ones(len(start))).constraints:
                term = Weighted(key, entries, np.arange(len(matrices[0])), matrices)
                cones.append(Inequality(0 * matrices[0], (term,)))
        return tuple(terms), cones


def _split(model: UncertainModel, matrix: Array) -> tuple[Array, Array]:
    """Split columns into those of x_N and the own inputs, and those of the neighbours' inputs."""
    stop = model.own_inputs.stop
    return matrix[:, :stop], matrix[:, stop:]


def weight_key(name: str, channel: int, prefix: str = "") -> Key:
    return f"{prefix}weights", name, str(channel)


def disturbance_direction(model: UncertainModel) -> tuple[Array, float]:
    """Split B_d into a matrix with entries up to 1 and a squared size."""
    B_d = model.B_d if model.B_d.shape[1] <= len(model.B_d) else psd_factor(model.B_d @ model.B_d.T)
    size = float(np.abs(B_d).max())
    return B_d / (size or 1.0), size**2


@remembered
def _lifted(channel: Channel, below: float) -> Channel | None:
    """Scale z up if its block would start out so small that any margin or slack would swamp it."""
    n = len(channel.rows)
    block = -channel.multiplier(_first_weights(channel))[n:, n:]
    if is_positive_definite(block - identity(len(block), below)):
        return None
    values, vectors = np.linalg.eigh(block)
    if not values[0] > 0:
        return None
    W = np.sqrt(np.maximum(SMALLEST_Z / values, 1))[:, None] * vectors.T
    T = block_diagonal([np.eye(n), W])
    return attrs.evolve(channel, output=W @ channel.output, basis=symmetrize(T @ channel.basis @ T.T))


@remembered
def _first_weights(channel: Channel) -> Array:
    """Give each summand a fair share, however little it knows, but leave room below E."""
    weights, n = channel.weights.interior.copy(), len(channel.rows)
    labels = set(channel.summand.tolist())
    for label in labels:
        own = channel.summand == label
        Pi = np.abs(channel.multiplier(weights * own))
        weights[own] /= max(Pi[:n, :n].max() * 4 * len(labels) / START_E, Pi.max()) or 1.0
    return weights


def nominal_gain(model: UncertainModel) -> Array:
    # Checkpoints count Y from this gain, so its threshold is part of their format.
    channels = (_lifted(c, SMALLEST_Z**2) or c for c in model.channels)
    stacked = [model.nominal, *(channel.output for channel in channels), model.output]
    return one_step_gain(np.concatenate(stacked)[:, : model.own_inputs.stop], model.states)


def lyapunov_matrix(E: Array) -> Array:
    """Return P = E^-1."""
    W = inverse_factor(symmetrize(E))
    if W is None:
        raise CertificateError(INDEFINITE)
    return W.T @ W


def channel_weights(name: str, model: UncertainModel, values: Values, prefix: str = "") -> list[Array]:
    return [values[weight_key(name, number, prefix)] for number in range(len(model.channels))]


def best_gain(
    model: UncertainModel,
    E: Array,
    weights: Sequence[Array],
    T_own: Sequence[Array] = (),
    T_followers: Sequence[Array] = (),
) -> Array:
    """Return the gain (u = -K x) that is best in the matrix order for this E and multiplier.

    Many gains reach the optimal bound. Taking this one makes all solvers agree.
    """
    enclosed = model.enclosed(weights)
    if enclosed is None:
        raise CertificateError("a multiplier does not bound the uncertainty")
    W = inverse_factor(symmetrize(E) - enclosed.R)
    if W is None:
        raise CertificateError("E does not exceed the multiplier")
    sent = [
        psd_factor(lyapunov_matrix(T)).T @ np.eye(model.known.shape[1])[model.own_inputs] for T in T_followers
    ]
    stacked = np.concatenate([W @ enclosed.center, enclosed.output, model.output, *sent])
    if T_own:
        # The neighbours' inputs do their worst, within their supply.
        stacked, foreign = np.hsplit(stacked, [model.own_inputs.stop])
        room = inverse_factor(np.eye(len(stacked)) - foreign @ block_diagonal(T_own) @ foreign.T)
        if room is None:
            raise CertificateError("a neighbour's input outweighs its supply")
        stacked = room @ stacked
    return one_step_gain(stacked, model.states)


def centralized_values(
    name: str, model: UncertainModel, P: Array, K: Array, weights: Sequence[Array]
) -> dict[Key, Array]:
    """Return the variables of a part with no neighbours that stand for P, u = -K x and the weights."""
    E, B_d = lyapunov_matrix(P), disturbance_direction(model)[0]
    Phi = B_d.T @ P @ B_d
    Phi = Phi + 1e-9 * np.diag(nonzero(np.diag(Phi)))
    values = {("E", name): E, ("Phi", name): symmetrize(Phi)}
    values |= {("Y", name): (nominal_gain(model) - K) @ E} if model.inputs else {}
    return values | {weight_key(name, number): w for number, w in enumerate(weights)}


def own_gain(program: AgentProgram, values: Values) -> Array:
    """Return the gain (u = -K x) of Y itself, which obeys whatever was asked of Y."""
    return -program.Y.at(values) @ lyapunov_matrix(program.E_N.at(values))
