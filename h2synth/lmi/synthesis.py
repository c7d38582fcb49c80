"""Each agent's variables and inequalities for the paper's Theorem 1, and the gain that they stand for.

With no neighbours they are the centralized LMIs, and with no uncertainty the textbook ones.
Here, as in the paper, u = K x with K = Y E_N^-1.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.batches import in_batches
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
from h2synth.lmi.blocks import Places, Written, in_own_variables, performance_lmi, stability_lmi
from h2synth.lmi.expressions import Expression, diag, positive_definite
from h2synth.lmi.program import Inequality, Key, Part, Product, Values, Variable, Weighted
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

    More may be added before ``parts_of`` is called.
    """

    def __init__(self, name: str, model: UncertainModel, around: Surroundings) -> None:
        self.name, self.model, self.around = name, model, around
        self.variables: dict[Key, Variable] = {}
        self.shared: dict[str, set[Key]] = {j: set() for j in (*around.neighbors, *around.followers)}
        self.members = {name: len(model.known), **around.neighbors}
        for j, n_j in self.members.items():
            self._add(("E", j), n_j, START_E, around.followers if j == name else [j], owner=j)
        # Y is counted from a nominal gain, so that E_N and Y do not have to cancel in floating point.
        self.gain = nominal_gain(model)
        if model.inputs:
            self.variables["Y", name] = Variable("full", np.zeros(self.gain.shape))
        # The size of B_d is moved into the cost.
        self.B_d, self.size = disturbance_direction(model)
        self._add(("Phi", name), self.B_d.shape[1], 2 / START_E, ())
        # None stands for the squared H2 bound.
        self.objective: Expression | None = None
        # The disturbance's share of E, which is 1 / gamma^2 for an H-infinity level gamma.
        self.beta: Expression | float = model.beta
        self._declare_weights(model, "")
        self.further: list[Inequality] = []
        # Expressions that must be zero.
        self.equalities: list[Expression] = []

    @property
    def E(self) -> Expression:
        return self._variable(("E", self.name))

    @cached_property
    def E_N(self) -> Expression:
        return diag(*(self._variable(("E", j)) for j in self.members))

    @cached_property
    def Y(self) -> Expression:
        return -self.gain @ self.E_N + (self._variable(("Y", self.name)) if self.model.inputs else 0)

    @property
    def squared_h2_bound(self) -> Expression:
        return self.size * self._variable(("Phi", self.name)).trace()

    def declare(
        self, key: Key, start: Array, peers: Sequence[str] = (), symmetric: bool = True
    ) -> Expression:
        """Add a matrix variable, on which these peers must agree with the agent."""
        self.variables[key] = Variable("symmetric" if symmetric else "full", start)
        for peer in peers:
            self.shared[peer].add(key)
        return self._variable(key)

    def add_stability(self, model: UncertainModel, beta: Expression, prefix: str) -> None:
        """Add a second copy of the main LMI, whose further variables have this prefix."""
        places = self._declare_edges(prefix)
        self._declare_weights(model, prefix)
        (written,) = in_batches(stability_lmi, [self.matrices(model, beta)])
        self.further += self._stability(in_own_variables(written, places), model, beta, prefix)

    def part(self, stability: Written, performance: Written) -> Part:
        places = self._declare_edges("")
        main, *cones = self._stability(in_own_variables(stability, places), self.model, self.beta, "")
        variables = dict(sorted(self.variables.items(), key=lambda item: ORDER.get(item[0][0], len(ORDER))))
        shared = {peer: tuple(sorted(keys)) for peer, keys in self.shared.items()}
        inequalities = main, in_own_variables(performance, places), *cones, *self.further
        return Part(self.name, variables, self._cost(), inequalities, shared)

    def _cost(self) -> dict[Key, Array]:
        if self.objective is None:
            return {("Phi", self.name): self.size * identity(self.B_d.shape[1])}
        cost: dict[Key, Array] = {}
        for term in self.objective.terms:
            cost[term.key] = cost.get(term.key, 0) + term.coefficients()[0, 0]
        return {
            key: symmetrize(c) if self.variables[key].kind == "symmetric" else c for key, c in cost.items()
        }

    def matrices(self, model: UncertainModel, beta: Expression | float) -> tuple[Array, ...]:
        """Return the arguments of ``stability_lmi``."""
        uncertain = np.concatenate([model.known[:0], *(c.output for c in _lifted_channels(model))])
        noise = (0.0 if isinstance(beta, Expression) else beta) * (model.B_d @ model.B_d.T)
        sent = identity(model.inputs).take(list(range(model.inputs)) * len(self.around.driven), 0)
        return model.nominal, uncertain, model.output, self.gain, noise, sent

    def _stability(
        self, lmi: Inequality, model: UncertainModel, beta: Expression | float, prefix: str
    ) -> list[Inequality]:
        """Give the main LMI its multipliers, and beta if that is a variable. Their cones' LMIs follow it."""
        terms, cones = self._multipliers(model, prefix)
        if isinstance(beta, Expression):
            corner = positive_definite([[-beta * (model.B_d @ model.B_d.T)]])
            terms += corner.congruent(identity(len(lmi.constant))[:, : len(model.known)]).terms
        return [Inequality(lmi.constant, (*lmi.terms, *terms)), *cones]

    def _variable(self, key: Key) -> Expression:
        return Expression.of_variable(key, *self.variables[key].start.shape)

    def _add(self, key: Key, size: int, start: float, peers: Sequence[str], owner: str | None = None) -> Key:
        """Add a symmetric variable that starts at a multiple of the identity."""
        self.variables[key] = Variable("symmetric", start * identity(size), owner=owner)
        for peer in peers:
            self.shared[peer].add(key)
        return key

    def _declare_edges(self, prefix: str) -> Places:
        """Add S and T for each arc, and say where all variables stand in the LMIs.

        An input that acts across an arc weighs T^-1: as a column at its head, and as an output at its tail.
        """
        name, around, m, S, T = self.name, self.around, self.model.inputs, f"{prefix}S", f"{prefix}T"
        (own, *others), whole = spans(self.members.values()), slice(None)
        S_in = [self._add((S, name, j), n_j, START_S, [j]) for j, n_j in around.neighbors.items()]
        S_out = [self._add((S, k, name), self.members[name], START_S, [k]) for k in around.followers]
        T_in = [self._add((T, name, j), m_j, START_T, [j]) for j, m_j in around.acting.items()]
        T_out = [self._add((T, k, name), m, START_T, [k]) for k in around.driven]
        return {
            **{
                kind: [((kind, name), whole)] * ((kind, name) in self.variables) for kind in ("E", "Y", "Phi")
            },
            "E_N": [(("E", j), place) for j, place in zip(self.members, (own, *others))],
            "S_in": list(zip(S_in, others)),
            "S_out": [(key, own) for key in S_out],
            "T_in": list(zip(T_in, spans(around.acting.values()))),
            "T_out": list(zip(T_out, spans([m] * len(T_out)))),
        }

    def _declare_weights(self, model: UncertainModel, prefix: str) -> None:
        for number, channel in enumerate(model.channels):
            key = weight_key(self.name, number, prefix)
            self.variables[key] = Variable("vector", _first_weights(channel), channel.weights.nonnegative)

    def _multipliers(
        self, model: UncertainModel, prefix: str
    ) -> tuple[list[Product | Weighted], list[Inequality]]:
        """Return -Pi for each channel, on its rows of x+ and z, and the LMIs that keep Pi in its cone."""
        channels, terms, cones = _lifted_channels(model), list[Product | Weighted](), []
        _, *z_rows = spans([len(self.model.known), *(len(channel.output) for channel in channels)])
        for number, (channel, z) in enumerate(zip(channels, z_rows)):
            start = self.variables[key := weight_key(self.name, number, prefix)].start
            rows = np.concatenate([channel.rows, np.arange(z.start, z.stop)])
            terms.append(Weighted(key, np.arange(len(start)), rows, -channel.basis))
            # Each cone's own inequality gets a unit diagonal at the start, or the slack would swamp a small
            # one.
            cone = Weights(channel.weights.nonnegative, channel.weights.constraints, start)
            for entries, matrices in cone.in_units(np.ones(len(start))).constraints:
                term = Weighted(key, entries, np.arange(len(matrices[0])), matrices)
                cones.append(Inequality(0 * matrices[0], (term,)))
        return terms, cones


def parts_of(programs: Sequence[AgentProgram]) -> list[Part]:
    stability = in_batches(stability_lmi, (one.matrices(one.model, one.beta) for one in programs))
    performance = in_batches(performance_lmi, ([one.B_d] for one in programs))
    return list(map(AgentProgram.part, programs, stability, performance))


def weight_key(name: str, channel: int, prefix: str = "") -> Key:
    return f"{prefix}weights", name, str(channel)


def disturbance_direction(model: UncertainModel) -> tuple[Array, float]:
    """Split B_d into a matrix with entries up to 1 and a squared size."""
    B_d = model.B_d if model.B_d.shape[1] <= len(model.B_d) else psd_factor(model.B_d @ model.B_d.T)
    size = float(np.abs(B_d).max())
    return B_d / (size or 1.0), size**2


@remembered
def _lifted_channels(model: UncertainModel) -> list[Channel]:
    return [_lifted(channel, SMALLEST_Z) for channel in model.channels]


def _lifted(channel: Channel, below: float) -> Channel:
    """Scale z up if its block would start out so small that any margin or slack would swamp it."""
    n = len(channel.rows)
    block = -channel.multiplier(_first_weights(channel))[n:, n:]
    if is_positive_definite(block - below * identity(len(block))):
        return channel
    values, vectors = np.linalg.eigh(block)
    if not values[0] > 0:
        return channel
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
    channels = (
        c if c is lifted else _lifted(c, SMALLEST_Z**2)
        for c, lifted in zip(model.channels, _lifted_channels(model))
    )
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
