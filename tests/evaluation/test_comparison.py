import csv
import itertools
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import attrs
import numpy as np
import plugins
import pytest
from matplotlib.figure import Figure

import h2synth as h2

SWEEP = {"noise_energies": [0.01, 300], "seeds": [0, 1], "known": "nothing", "samples": 100}
METHODS = ["centralized-gray-box", "least-squares-lqr", "model-based"]


@contextmanager
def dask_executor():
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(**options, worker_dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        yield client.get_executor()


@pytest.fixture(scope="module")
def in_series(ring):
    return h2.compare(ring, METHODS, **SWEEP)


def test_each_attempt_has_a_row_scored_on_the_true_plant(ring, in_series):
    statuses = ["certified", "no_guarantee", "certified"] * 2 + [
        "infeasible",
        "no_guarantee",
        "certified",
    ] * 2
    assert [row.status for row in in_series] == statuses
    row = in_series.rows[0]
    assert row.cost_ratio == pytest.approx((row.h2_norm / ring.optimal_h2_norm) ** 2)
    assert 1 < row.cost_ratio < row.bound_ratio
    frame = in_series.to_frame()
    assert len(frame) == 12 and attrs.fields_dict(h2.Attempt).keys() - {*frame} == {"score", "controller"}
    assert "infeasible" in str(in_series)


@pytest.mark.parametrize(
    "pool",
    [ThreadPoolExecutor, lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")), dask_executor],
    ids=["threads", "processes", "dask"],
)
def test_any_executor_gives_the_same_rows(ring, in_series, pool):
    with pool() as executor:
        parallel = h2.compare(ring, METHODS, executor=executor, **SWEEP)
    for ours, theirs in zip(parallel, in_series, strict=True):
        assert attrs.astuple(attrs.evolve(ours, seconds=0, controller=None)) == pytest.approx(
            attrs.astuple(attrs.evolve(theirs, seconds=0, controller=None))
        )
        assert ours.controller is None or ring.h2_norm(ours.controller) == pytest.approx(theirs.h2_norm)


def test_users_methods_cannot_crash_the_sweep_or_claim_a_guarantee(ring):
    crashed, boasted, wrong = h2.compare(ring, [plugins.Crashing(), plugins.Boasting(), plugins.WrongSign()])
    assert (crashed.status, crashed.message) == ("error", "RuntimeError: out of ideas")
    assert (boasted.status, boasted.h2_bound) == ("no_guarantee", None)
    assert wrong.h2_norm == float("inf")


def test_a_data_driven_method_sees_no_true_coupling(ring):
    class Spy(plugins.Damping):
        def _design(self, network):
            seen.extend(s.lft.A[:, 2:].any() or s.lft.is_known for s in network)
            return super()._design(network)

    seen = []
    h2.compare(ring, [Spy()])
    assert seen == [False] * 4


def test_names_stay_text_in_the_csv_and_the_report(ring, tmp_path):
    labels = ["=1+1", "<script>alert(1)</script>", r"$\oops$", "_hidden"]
    comparison = h2.compare(ring, dict.fromkeys(labels, "least-squares-lqr"), noise_energies=[0.0, 0.1])
    comparison.to_csv(tmp_path / "rows.csv")
    with open(tmp_path / "rows.csv", newline="") as file:
        assert [row["method"] for row in csv.DictReader(file)][:4] == ["'=1+1", *labels[1:]]
    h2.write_report(tmp_path / "page.html", comparison)
    page = (tmp_path / "page.html").read_text()
    assert "&lt;script&gt;" in page and "<script" not in page and "http:" not in page


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"methods": ["structurd"]}, "Did you mean"),
        ({"noise_energies": [-1]}, "at least 0"),
        ({"seeds": 3}, "range"),
        ({"sample": 3}, "sample"),
        ({"known": "locl"}, "Did you mean"),
    ],
)
def test_bad_options_are_errors_and_not_rows(ring, options, words):
    with pytest.raises(h2.InputError, match=words):
        h2.compare(ring, **options)


def test_an_experiment_gets_a_seed_for_arithmetic_with_the_stream_that_it_always_had():
    seeds = []

    def experiment(plant, energy, seed):
        seeds.append(seed)
        return plant.experiment(energy, seed + 100)

    h2.compare(h2.swing_plant([(1, 2)]), ["structured"], seeds=[7], experiments={"own": experiment})
    seed, old = pickle.loads(pickle.dumps(seeds[-1])), np.random.SeedSequence(7, spawn_key=(1,))
    assert (seed, 2 * seed + 1, f"{seed:02d}") == (7, 15, "07")
    assert np.random.default_rng(seed).random() == np.random.default_rng(old).random()
    assert (seed.entropy, seed.spawn(2)[1].spawn_key) == (7, (1, 1))


def test_the_summary_counts_failures_against_a_method():
    costs = {0: 1.0, 1: 3.0, 2: None, 3: 2.0, 4: float("inf")}
    rows = [
        h2.Attempt("m", 0.1, k, "certified" if c else "infeasible", h2_norm=c, cost_ratio=c)
        for k, c in costs.items()
    ]
    (summary,) = (comparison := h2.Comparison(tuple(rows))).summary()
    assert [summary[key] for key in ("seeds", "certified", "stable", "cost_ratio")] == [5, 4, 3, 3.0]
    assert summary["worst_cost_ratio"] == float("inf") and "Medians over the seeds" in repr(comparison)


@pytest.mark.parametrize(("methods", "experiments"), [(8, 3), (24, 1)])
def test_no_two_curves_of_a_large_comparison_look_alike(methods, experiments):
    rows = [
        h2.Attempt(f"m{m}", energy, 0, "certified", cost_ratio=1.0 + m + e * energy, experiment=f"e{e}")
        for m, e, energy in itertools.product(range(methods), range(experiments), (0.1, 1.0))
    ]
    figure = Figure((8.5, 4), layout="constrained")
    ax = h2.plot_comparison(h2.Comparison(tuple(rows)), figure.subplots(), bounds=False)
    assert len({(line.get_color(), line.get_marker()) for line in ax.lines}) == methods * experiments
    figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().height < figure.bbox.height
