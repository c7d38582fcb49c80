"""What a paper takes from a comparison: differences, tables, plots, and a sweep that resumes."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure
from published import mass
from scipy import stats

import h2synth as h2

PLANT = h2.swing_plant([(1, 2)])
SWEEP = {"noise_energies": 0.5, "seeds": range(3), "lengths": [10, 400]}


class Counted(h2.RegularizedLQR):
    calls = 0

    def _design(self, network):
        Counted.calls += 1
        return super()._design(network)


@pytest.fixture(scope="module")
def comparison():
    methods = {"a_b & 5% <i>|": "least-squares-lqr", "s-lemma": "s-lemma"}
    return h2.compare(PLANT, methods, simulation=h2.Simulation(runs=2, steps=50), **SWEEP)


def test_a_row_keeps_its_controller_and_the_frame_is_tidy(comparison):
    assert all(PLANT.h2_norm(row.controller) == row.h2_norm for row in comparison if row.h2_norm)
    frame = comparison.to_frame()
    assert len(frame) == 12 and all(np.ndim(value) == 0 for value in frame.to_numpy().ravel())
    assert (frame.simulated_low < frame.simulated).sum() == frame.h2_norm.count()


@pytest.mark.parametrize("of", ["cost_ratio", "simulated"])
def test_differences_are_paired_by_seed_and_a_failure_loses(comparison, of):
    short, long = comparison.differences("s-lemma", of)
    ours, theirs = comparison.to_frame().query("length == 400").groupby("method")[of].apply(list)
    assert (long["low"], long["high"]) == pytest.approx(stats.ttest_rel(ours, theirs).confidence_interval())
    assert (long["pairs"], short["pairs"], short["wins"], short["losses"]) == (3, 0, 3, 0)


def test_tables_keep_a_label_as_text_and_round_bounds_up(comparison):
    assert r"a\_b \& 5\% \textless{}i\textgreater{}\textbar{} & 10 & 3 & 3 & 0" in comparison.to_latex()
    header, _, first, *_, last = comparison.to_markdown().splitlines()
    assert first.startswith(r"| a\_b \& 5% \<i\>\| | 10 |")
    cells = dict(zip(header.split(" | "), last.split(" | ")))
    assert 0 <= float(cells["bound"]) - comparison.summary()[-1]["bound_ratio"] <= 1e-3


def test_the_plot_of_success_shows_the_shares(comparison):
    lines = h2.plot_success(comparison, Figure().subplots()).lines
    assert [list(line.get_ydata()) for line in lines] == [[1, 1], [0, 1]]


@pytest.mark.parametrize("threads", [0, 2])
def test_a_sweep_resumes_where_it_stopped(threads, tmp_path):
    def stop(row):
        if row.seed == 1:
            raise KeyboardInterrupt

    options = {
        "checkpoint": (path := tmp_path / "sweep.jsonl"),
        "simulation": h2.Simulation(runs=2, steps=20),
        **SWEEP,
    }
    with pytest.raises(KeyboardInterrupt):
        h2.compare(PLANT, [Counted()], progress=stop, **options)
    path.write_text(path.read_text() + '\n{"key": "cut sho')
    Counted.calls = 0
    with ThreadPoolExecutor(2) as executor:
        resumed = h2.compare(PLANT, [Counted()], executor=executor if threads else None, **options)
    again = h2.compare(PLANT, [Counted()], **options)
    assert Counted.calls == 4 and again.rows == resumed.rows
    assert all(PLANT.h2_norm(row.controller) == row.h2_norm for row in again)


def test_no_row_is_taken_for_other_data_options_or_code(tmp_path):
    def computed(method=None, plant=PLANT, **options):
        Counted.calls = 0
        h2.compare(plant, [method or Counted()], checkpoint=tmp_path / "sweep.jsonl", **options)
        return Counted.calls

    def on(pole):
        plant = {"plant": lambda x, v: pole * x, "outputs": PLANT.model.states, "inputs": PLANT.model.inputs}
        return {"simulation": h2.Simulation(**plant, steps=3, runs=1)}

    changes = [
        {},
        {"method": Counted(2.0)},
        {"pole": 0.5},
        {"plant": h2.swing_plant([(1, 2)], seed=1)},
        on(0.5),
        on(0.6),
    ]
    assert [computed(**one) for one in changes * 2] == [1] * 6 + [0] * 6


def test_no_row_is_taken_for_another_true_plant_behind_the_same_log(tmp_path):
    options = {"experiments": {"log": PLANT.experiment(0.01)}, "checkpoint": tmp_path / "sweep.jsonl"}
    for plant in (PLANT, h2.swing_plant([(1, 2)], seed=1)):
        (row,) = h2.compare(plant, ["s-lemma"], **options)
        assert row.h2_norm == plant.h2_norm(row.controller)


def test_a_dynamic_controller_comes_back_whole(tmp_path):
    options = {"samples": 600, "checkpoint": tmp_path / "sweep.jsonl"}
    first, second = (h2.compare(mass(), ["least-squares-lqr", "auto"], **options) for _ in range(2))
    assert first.rows == second.rows and all(mass().h2_norm(row.controller) == row.h2_norm for row in second)


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    (path := tmp_path / "log.csv").write_text("t,y\n")
    with pytest.raises(h2.InputError, match="no comparison's checkpoint"):
        h2.compare(PLANT, ["s-lemma"], checkpoint=path)
    assert path.read_text() == "t,y\n"
