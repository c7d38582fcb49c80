"""The graph of a log with many subsystems: read off the data, or stated."""

import numpy as np
import pytest
from networks import draw_network, network_log
from rigs import record, rooms, write_log

import h2synth as h2
from h2synth.cli.entry import main

STAR = {"s1": {"s2", "s3"}, "s2": {"s1"}, "s3": {"s1"}, "s4": set()}


def chain_log(rig, path, rows):
    rng = np.random.default_rng(0)
    write_log(path, *record(rig, rng.uniform(-1.7, 1.7, (len(rig.C), rows)), rng))
    return path


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    return chain_log(rooms(4), tmp_path_factory.mktemp("wide") / "log.csv", 300)


def graph_of(network):
    return {s.name: set(s.neighbors) for s in network}


@pytest.mark.parametrize("sunny", [False, True])
def test_the_neighbours_in_a_long_chain_are_found(tmp_path, sunny):
    rig = draw_network("rooms", 40, np.random.default_rng(0))[0] if sunny else rooms(40)
    found = graph_of(h2.init(chain_log(rig, tmp_path / "log.csv", 3000)))
    distances = [abs(int(i[1:]) - int(j[1:])) for i, own in found.items() for j in own]
    assert len(found) == 40 and distances.count(1) >= 0.95 * 78 and sum(one > 2 for one in distances) <= 4


def test_faint_feedback_in_a_platoon_raises_no_question(tmp_path):
    count = len(network_log(6, tmp_path / "log.csv").C)
    assert h2.init(tmp_path / "log.csv").inputs == tuple(f"u{k + 1}" for k in range(count))


@pytest.mark.parametrize(
    "text",
    [
        "1,2\n3,1\n",
        "Doors\r\nfrom;to;reactance\r\ny1;y2;0,1\r\nY3;u1;0,2\r\n",
        "\ufeff# doors\n s1\ts2\n\ns1\ts3",
        '"y1" "y2"\n01 03\n2 2\n',
    ],
)
def test_a_file_states_the_graph(log, tmp_path, text):
    (graph := tmp_path / "links.txt").write_bytes(text.encode())
    assert main(["init", str(log), "--graph", str(graph), "--out", str(tmp_path / "problem.toml")]) == 0
    assert graph_of(h2.load_problem(tmp_path / "problem.toml")) == STAR


@pytest.mark.parametrize("graph", [[(1, 2), ("y3", "y1")], {"s1": ["s2", "s3"]}, {2: 1, 3: 1}])
def test_pairs_and_mappings_state_it_too(log, graph):
    assert graph_of(h2.init(log, graph=graph)) == STAR


@pytest.mark.parametrize(
    ("text", "cause"),
    [("1,2\n3,9\n", "line 2 names '9'"), ("from,to\n", "no link"), ("1,2\n3\n", "line 2 does not have two")],
)
def test_a_faulty_graph_names_its_line(log, tmp_path, text, cause):
    (graph := tmp_path / "links.csv").write_text(text)
    with pytest.raises(h2.InputError, match=cause):
        h2.init(log, graph=graph)
