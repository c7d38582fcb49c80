"""Plug-and-play, scored on the true plant."""

import json
from pathlib import Path

import attrs
import numpy as np
import pytest
from grids import data_of, fitted_data, joined, with_line
from rigs import chain_problem, cost, matrices, rooms
from truth import assert_sound, random_network

import h2synth as h2

KINDS = [h2.DistributedGrayBox, h2.DistributedRefined]


@pytest.fixture(scope="module")
def chain():
    return (plant := h2.swing_plant([(k, k + 1) for k in range(1, 14)])), data_of(plant)


@pytest.fixture(scope="module", params=KINDS)
def previous(request, chain):
    return request.param().design(chain[1])


def assert_local(result, previous, network, plant, most):
    assert result.method == result.ran == previous.method and len(result.changed) <= most
    assert plant.h2_norm(result) <= result.verify(network, exact=True) <= result.h2_bound
    for name in set(result.gains) - set(result.changed):
        assert result.gains[name].K.tobytes() == previous.gains[name].K.tobytes()


def test_a_bus_joins_and_leaves(chain, previous):
    grown, network = joined(*chain, "bus3")
    result = h2.redesign(network, previous)
    assert_local(result, previous, network, grown, 8)
    assert result.h2_bound < 1.03 * KINDS["refined" in result.method]().design(network).h2_bound
    back = network.edited(remove=["new"], replace=[chain[1]["bus3"]])
    assert_local(h2.redesign(back, result), result, back, chain[0], 7)


def test_a_line_closes_and_opens(chain, previous):
    plant = with_line(chain[0], "bus1", "bus3")
    network = chain[1].edited(replace=[data_of(plant)[name] for name in ("bus1", "bus3")])
    result = h2.redesign(network, previous)
    assert_local(result, previous, network, plant, 7)
    assert_local(h2.redesign(chain[1], result), result, chain[1], chain[0], 7)


def test_nothing_changes(chain, previous):
    result = h2.redesign(chain[1], previous)
    assert result.changed == () and result.h2_bound == previous.h2_bound


def test_only_agents_near_the_change_send_iterates(chain):
    senders = set()
    method = h2.DistributedGrayBox(
        listener=lambda sender, _, kind, __: kind == "iterate" and senders.add(sender)
    )
    result = h2.redesign(joined(*chain, "bus7")[1], h2.DistributedGrayBox().design(chain[1]), method)
    assert senders == set(result.changed)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_directed_networks(seed, kind):
    network, truth = random_network(seed, count=4)
    previous, first = kind().design(network), network.subsystems[0]
    newer = network.edited(replace=[attrs.evolve(first, R=3 * np.eye(len(first.inputs)))])
    assert_sound(newer, truth, h2.redesign(newer, previous), edges=2)


@pytest.mark.parametrize("kind", KINDS)
def test_inputs_that_act_across_the_boundary(kind):
    def room(k, pole=0.9):
        near = [j for j in (k - 1, k + 1) if 0 <= j < 7]
        return h2.KnownSubsystem(
            name=f"s{k}",
            states=[f"x{k}"],
            inputs=[f"u{k}"],
            neighbors={f"s{j}": [f"x{j}"] for j in near},
            neighbor_inputs={f"s{j}": [f"u{j}"] for j in near},
            A=pole,
            B=1.0,
            coupling={f"s{j}": 0.1 for j in near},
            input_coupling={f"s{j}": 0.05 for j in near},
        )

    previous = kind().design(network := h2.Network(map(room, range(7))))
    newer = network.edited(replace=[room(0, 1.1)])
    assert_local(h2.redesign(newer, previous), previous, newer, h2.Plant.from_network(newer), 4)


def test_outputs_keep_their_structure(tmp_path):
    network = h2.load_problem(chain_problem(rooms(5), tmp_path, 1500))
    previous, last = h2.DistributedGrayBox().design(network), network.subsystems[-1]
    newer = network.edited(replace=[attrs.evolve(last, R=0.2)])
    result = h2.redesign(newer, previous)
    assert result.lags == previous.lags and len(result.changed) < 5 and result.verify(newer)


def test_a_room_with_outputs_leaves_and_joins(tmp_path):
    whole = h2.load_problem(chain_problem(rig := rooms(6), tmp_path, 1500))
    # With the last room gone, its neighbour takes it for noise.
    fewer = whole.edited(
        remove=["s6"],
        replace=[attrs.evolve(whole["s5"], neighbors={"s4": ["y4"]}, neighbor_inputs={"s4": ["u4"]})],
    )
    previous = h2.DistributedGrayBox().design(fewer)
    result = h2.redesign(whole, previous)
    assert result.changed == ("s4", "s5", "s6") and result.verify(whole)
    assert result.gains["s3"].K.tobytes() == previous.gains["s3"].K.tobytes()
    assert cost(rig, matrices(result.controller()), np.eye(6), 0.1 * np.eye(6)) < result.h2_bound**2
    assert h2.redesign(fewer, result).changed == ("s4", "s5")


def test_buses_with_confidence_sets_join_until_the_risk_is_spent(tmp_path):
    plant = h2.swing_plant([(k, k + 1) for k in range(1, 8)])
    network = fitted_data(plant)
    result, computed = h2.DistributedGrayBox().design(network), []
    for name in ("a", "b", "c"):
        previous, (plant, network) = result, joined(plant, network, "bus1", name, fitted_data)
        h2.redesign(network, previous).save(tmp_path / "result.json")
        result = h2.load_result(tmp_path / "result.json")
        assert plant.h2_norm(result) <= result.verify(network, exact=True) <= result.h2_bound
        assert sum(1 / one.places for one in result.structures.values()) <= 1 + 1e-12
        computed.append(len(result.changed))
    assert computed == [3, 4, 11]
    greedy = {name: attrs.evolve(one, places=10) for name, one in result.structures.items()}
    with pytest.raises(h2.CertificateError, match="share of the risk"):
        attrs.evolve(result, structures=greedy, fingerprints={}).verify(network)


def test_a_change_that_cannot_be_certified_is_refused(run):
    network = h2.swing_plant([(1, 2), (2, 3)]).model
    h2.save_problem(network, "old.toml")
    assert run("design", "old.toml", "--decay", 0.95, "--out", "r.json")[0] == 0
    before = Path("r.json").read_bytes()
    h2.save_problem(
        network.edited(add=[h2.KnownSubsystem(name="wild", states=["x"], A=1.5, B=np.zeros((1, 0)))]),
        "new.toml",
    )
    status, output = run("design", "new.toml", "--from", "r.json", "--out", "r.json")
    assert status == 1 and "old result stands" in output and Path("r.json").read_bytes() == before
    h2.save_problem(network.edited(replace=[attrs.evolve(network["bus1"], R=2.0)]), "new.toml")
    assert (
        "agents computed: 'bus1', 'bus2'"
        in run("design", "new.toml", "--from", "r.json", "--out", "r.json")[1]
    )
    assert (
        json.loads(Path("r.json").read_text())["decay"] == 0.95
        and h2.load_result("r.json").changed[0] == "bus1"
    )


def test_what_it_cannot_start_from(chain, previous):
    network = chain[1]
    with pytest.raises(h2.InputError, match="starts from"):
        h2.redesign(network, h2.ModelBased().design(chain[0].model))
    with pytest.raises(h2.InputError, match="cannot take over"):
        h2.redesign(network, previous, h2.Structured())
    with pytest.raises(h2.InputError, match="no subsystem"):
        network.edited(remove=["bus2"])
    forged = attrs.evolve(previous.certificate, P={name: P / 2 for name, P in previous.certificate.P.items()})
    assert not h2.redesign(network, attrs.evolve(previous, certificate=forged)).certified
