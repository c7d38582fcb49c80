"""One forged certificate for each condition of the check. `.ci/mutations` removes each condition in turn."""

import queue
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest

import h2synth as h2
from h2synth.agents.host import Host
from h2synth.model.network import NetworkShare

UNSTABLE = np.array([[1.0, -1.0], [-1.0, 1.0]])


def scalar(A, **fields):
    return h2.Network([h2.GrayBoxSubsystem(name="s", states=["x"], A=A, **fields)])


def pair(A, **fields):
    ends = [("a", "b", 0), ("b", "a", 1)]
    return h2.Network(
        [
            h2.KnownSubsystem(
                name=i, states=[i], neighbors={j: [j]}, A=A[k, k], coupling={j: A[k, 1 - k]}, **fields
            )
            for i, j, k in ends
        ]
    )


def coupled(A, p, c, d):
    """Split V = [[p, c], [c, p]] between two agents, each with half of a negative definite form."""
    x, v = np.eye(4).reshape(2, 2, 4)
    residuals = [np.outer(row, row) for row in v - A @ x]
    first, second = (p * np.outer(v[k], v[k]) + (1 - p) * np.outer(x[k], x[k]) for k in (0, 1))
    cross = c * (np.outer(v[0], v[1]) - np.outer(x[0], x[1]))
    first = first + cross + cross.T
    whole = first + second - 1e4 * sum(residuals)
    assert np.linalg.eigvalsh(whole)[-1] < 0
    supply = {("a", "b"): first - whole / 2 - 1e4 * residuals[0]}
    return h2.DistributedCertificate({"a": p, "b": p}, {}, supply, {("a", "b"): [[d, c], [c, d]]})


def both_kinds(P, weights=()):
    return [h2.CentralizedCertificate(P, weights), h2.DistributedCertificate({"s": P}, {"s": weights}, {})]


def result_of(network, certificate, bound=1e6, gains=None):
    gains = gains or {s.name: h2.Gain(s.inputs, (), []) for s in network}
    names = {"states": network.states, "inputs": network.inputs}
    return h2.Result(
        status="certified", method="forged", h2_bound=bound, gains=gains, certificate=certificate, **names
    )


TWO_BALLS = scalar(np.nan, prior=h2.NormBound(1.5) & h2.NormBound(2.0))
COLUMN = h2.Network(
    [
        h2.GrayBoxSubsystem(
            name="s", states=["x", "y"], A=[[np.nan, 0], [np.nan, 0]], prior=h2.IntervalBound(-2, 2)
        )
    ]
)
FORGERIES = {
    "dissipation": (scalar(0.9), both_kinds(1.0), "dissipation inequality"),
    "dissipation at the edge of a prior": (
        scalar(np.nan, prior=h2.NormBound(1.5)),
        both_kinds(10.0, [[0.2]]),
        "dissipation inequality",
    ),
    "a margin for rounding": (scalar(0.5, Q=0.75), both_kinds(1 - 1e-15), "dissipation inequality"),
    "positive P": (scalar(2.0), both_kinds(-1.0), "positive definite"),
    "signs of the weights": (TWO_BALLS, both_kinds(10.0, [[3.0, -1.6875]]), "outside its cone"),
    "inequalities on the weights": (
        COLUMN,
        both_kinds(10 * np.eye(2), [[1.0, 0.0, 0.0]]),
        "outside its cone",
    ),
    "a bounded set": (TWO_BALLS, both_kinds(10.0, [[0.0, 0.0]]), "does not bound"),
    "a multiplier for each channel": (TWO_BALLS, both_kinds(10.0), "0 multipliers, where 1"),
    "a positive edge": (pair(UNSTABLE), [coupled(UNSTABLE, 1.0, 3.0, 0.1)], "edge_P is not positive"),
    "edges within P": (
        pair(UNSTABLE),
        [coupled(UNSTABLE, 1.0, 3.0, 4.0)],
        "Lyapunov function is not positive",
    ),
}


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("condition", FORGERIES)
def test_a_forgery_is_rejected_for_its_reason(condition, exact):
    network, certificates, words = FORGERIES[condition]
    for certificate in certificates:
        with pytest.raises(h2.CertificateError, match=words):
            result_of(network, certificate).verify(network, exact=exact)


@pytest.mark.parametrize("exact", [False, True])
def test_the_honest_twin_is_accepted_but_not_with_a_lower_bound(exact):
    network, certificate = pair(UNSTABLE / 4), coupled(UNSTABLE / 4, 3.0, -0.5, 1.0)
    assert result_of(network, certificate).verify(network, exact=exact) == pytest.approx(6**0.5)
    with pytest.raises(h2.CertificateError, match="proves only"):
        result_of(network, certificate, 2.449).verify(network, exact=exact)


@pytest.mark.parametrize("exact", [False, True])
def test_a_shared_disturbance_counts_with_its_cross_term(exact):
    network = pair(UNSTABLE / 4, channels=["wind"])
    for certificate in (
        coupled(UNSTABLE / 4, 3.0, 0.5, 1.0),
        h2.CentralizedCertificate([[3, 0.5], [0.5, 3]], ()),
    ):
        assert result_of(network, certificate).verify(network, exact=exact) == pytest.approx(7**0.5)


def test_a_supply_needs_an_edge():
    network = h2.Network([h2.KnownSubsystem(name=name, states=[name], A=0.5) for name in "ab"])
    certificate = h2.DistributedCertificate({"a": 2, "b": 2}, {}, {("a", "b"): 0.1})
    with pytest.raises(h2.CertificateError, match="not neighbours"):
        result_of(network, certificate).verify(network)


@pytest.mark.parametrize("exact", [False, True])
def test_a_gain_may_not_reach_beyond_the_certificate(exact):
    network = h2.Network(
        [h2.KnownSubsystem(name=name, states=[name], inputs=[f"u{name}"], A=0.5, B=1) for name in "ab"]
    )
    gains = {"a": h2.Gain(["ua"], ["b"], 5.0), "b": h2.Gain(["ub"], ["a"], 5.0)}
    with pytest.raises(h2.CertificateError, match="gain uses"):
        result_of(network, h2.DistributedCertificate({"a": 2, "b": 2}, {}, {}), gains=gains).verify(
            network, exact=exact
        )


class Thread(Host):
    """One of two processes, played by a thread."""

    size = 2

    def __init__(self, rank, boxes):
        self.rank, self.boxes = rank, boxes

    def rank_of(self, name):
        return "ab".index(name)

    def trade(self, parcels):
        for rank, parcel in parcels.items():
            self.boxes[rank].put(parcel)
        return {rank: self.boxes[self.rank].get(timeout=30) for rank in parcels}


def test_the_two_ends_of_an_edge_must_hold_the_same_terms():
    """Each end claims to be paid for the other's state, and to pay nothing for its own."""
    network, boxes = pair(np.array([[0.0, 2.0], [2.0, 0.0]])), [queue.Queue(), queue.Queue()]

    def check(rank):
        own, other = "ab"[rank], "ba"[rank]
        share = NetworkShare(subsystems=[network[own]], graph=network.graph, host=Thread(rank, boxes))
        certificate = h2.DistributedCertificate({own: 2}, {}, {(own, other): 10.0, (other, own): 0.0})
        return h2.check_certificate(share, {}, certificate)

    with ThreadPoolExecutor(2) as pool:
        for future in [pool.submit(check, rank) for rank in (0, 1)]:
            with pytest.raises(h2.CertificateError, match="hold different terms"):
                future.result()


def test_the_exact_check_finds_that_no_plant_fits():
    data = h2.Dataset([[1.0, 0.5, 0.9, 0.1]], np.zeros((0, 3)), ["x"], [], resolution=0)
    network = scalar(np.nan, data=data, noise=h2.EnergyBound(1.0))
    result = h2.DistributedGrayBox().design(
        h2.Network([attrs.evolve(network["s"], noise=h2.EnergyBound(0.7))])
    )
    # As if the search for a plant that fits had been fooled.
    vars(tight := attrs.evolve(network["s"], noise=h2.EnergyBound(0.01)))["consistent_plants"] = network[
        "s"
    ].consistent_plants
    with pytest.raises(h2.CertificateError, match="no plant fits"):
        attrs.evolve(result, fingerprints={}).verify(h2.Network([tight]), exact=True)
