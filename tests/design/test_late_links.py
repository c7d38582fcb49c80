"""link_delay: in the design, the check, and the devices that really wait for their messages."""

from collections import deque

import attrs
import control
import numpy as np
import pytest
from compiled import Compiled, needs_compiler
from physical import draw_physical, write_problem
from rigs import chain_problem, cost, matrices, rooms

import h2synth as h2
from h2synth.core.extensible import replace
from h2synth.design.results.verification import fingerprints

DELAY = 2


def late(network, delay=DELAY):
    return h2.Network([replace(s, link_delay=delay) for s in network], network.dt)


@pytest.fixture(scope="module", params=["outputs", "agents", "equations", "states"])
def designed(request, tmp_path_factory):
    """A network of two, its result, and the true squared cost."""
    folder, rng, rig = tmp_path_factory.mktemp("late"), np.random.default_rng(0), rooms(2)
    if request.param == "states":
        plant = h2.swing_plant([(1, 2)])
        result = h2.Auto().design(network := late(plant.experiment(0.01)))
        return network, result, plant.h2_norm(result) ** 2
    if request.param == "equations":
        plant = draw_physical("springs", 2, rng)
        rig, problem = plant.rig, write_problem(plant, folder, 300, rng)
    else:
        problem = chain_problem(rig, folder, rows=600)
    problem.write_text(f"link_delay = {DELAY}\n{problem.read_text()}")
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "agents":
            patch.setattr("h2synth.identification.reference.can_be_joint", lambda _: False)
        result = h2.Auto().design(network := h2.load_problem(problem))
    return network, result, cost(rig, matrices(result.controller()), np.eye(2), 0.1 * np.eye(2))


def test_an_input_answers_its_neighbour_only_after_the_delay(designed):
    network, result, true = designed
    assert true < result.h2_bound**2
    system, (first, second) = result.controller(), network
    impulse = control.impulse_response(system, system.dt * np.arange(DELAY + 2)).outputs[0]
    own, other = (impulse[system.input_labels.index(s.states[0])] for s in (first, second))
    assert own[0] and not other[:DELAY].any() and other[DELAY]


@needs_compiler
def test_devices_whose_messages_come_late_are_the_certified_controller(designed, tmp_path):
    network, result, _ = designed
    devices = [Compiled(tmp_path / f"{s.name}.c", result, network, subsystem=s.name) for s in network]
    assert f"{DELAY} periods" in (tmp_path / f"{network.subsystems[0].name}.c").read_text()
    system = result.controller()
    moves = np.random.default_rng(1).normal(size=(system.ninputs, 30))
    underway = deque([{name: 0.0 for one in devices for name in one.names("sent")}] * DELAY)
    for row, expected in zip(moves.T, control.forced_response(system, U=moves).outputs.T):
        first, second = (
            one.call("sense", dict(zip(system.input_labels, row)), "measured", "sent") for one in devices
        )
        underway.append(first | second)
        arrived = underway.popleft()
        inputs = [u for one in devices for u in one.call("act", arrived, "received", "input").values()]
        assert inputs == pytest.approx(expected, abs=1e-9)


def test_a_controller_that_does_not_wait_is_never_certified(network):
    prompt, slow = h2.Structured().design(network), late(network, 1)
    assert "sooner than link_delay = 1" in h2.analyze(slow, prompt.K, bad_plant=False).result.message
    with pytest.raises(h2.CertificateError, match="have changed"):
        prompt.verify(slow)
    with pytest.raises(h2.CertificateError, match="sooner than link_delay"):
        attrs.evolve(prompt, fingerprints=fingerprints(slow, prompt)).verify(slow)
    with pytest.raises(h2.UnsupportedProgramError, match="cannot honour link_delay"):
        h2.DistributedGrayBox().design(slow)


def test_the_delay_is_saved_and_checked(network, tmp_path):
    h2.save_problem(late(network), tmp_path / "p.toml")
    assert "format = 2" in (tmp_path / "p.toml").read_text()
    assert h2.load_problem(tmp_path / "p.toml").link_delay == DELAY
    for delay in (-1, 1.5, 13):
        with pytest.raises(h2.InputError, match="link_delay"):
            late(network, delay)
