"""Checks that a sweep's counts depend neither on its workers nor on interruptions."""

import json
from contextlib import closing
from dataclasses import replace

import pytest

from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.lattice import Coding
from gr_pnc.sim import pools
from gr_pnc.sim.exchange import Experiment
from gr_pnc.sim.journal import Journal, source_digest
from gr_pnc.sim.point import Point
from gr_pnc.sim.pools import DaskPool, LocalPool
from gr_pnc.sim.sweep import Sweeper
from gr_pnc.sim.tally import Tally

EXPERIMENT = Experiment(coding=Coding(demapper="modulo"))
POINTS = [Point(EXPERIMENT, 0.135, 10**6, errors=120), Point(EXPERIMENT, 0.14, 1_250)]


@pytest.fixture(scope="module")
def reference():
    """Return the counts from one process that is never interrupted."""
    return Sweeper(LocalPool(1)).measure(POINTS)


class InterruptedPool(LocalPool):
    """A pool that raises KeyboardInterrupt after a given number of batches."""

    def __init__(self, batches):
        super().__init__(1)
        self.left = batches

    def run(self, batches):
        for tally in super().run(batches):
            if not self.left:
                raise KeyboardInterrupt
            self.left -= 1
            yield tally


def test_a_point_stops_at_its_frames_or_at_the_first_batch_with_enough_errors(reference):
    stopped, counted = reference
    assert counted.frames == 1_250
    last = POINTS[0].run_batch(stopped.frames // 500 - 1)
    assert stopped.uplink_errors - last.uplink_errors < 120 <= stopped.uplink_errors


def test_seeds_and_batches_draw_different_noise():
    point = POINTS[1]
    tallies = {point.run_batch(0), point.run_batch(1), replace(point, seed=2).run_batch(0)}
    assert len(tallies) == 3


def test_counts_do_not_depend_on_the_other_points(reference):
    assert Sweeper(LocalPool(1)).measure(POINTS[1:]) == reference[1:]


def test_counts_do_not_depend_on_the_number_of_workers(reference, monkeypatch):
    monkeypatch.setattr(pools, "_IN_PROCESS_BATCHES", 0)
    assert Sweeper(LocalPool(2)).measure(POINTS) == reference


def test_a_repeatedly_interrupted_sweep_ends_with_the_same_counts(reference, tmp_path):
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            Sweeper(InterruptedPool(2), Journal(tmp_path)).measure(POINTS)
    sweeper = Sweeper(LocalPool(1), Journal(tmp_path))
    assert sweeper.measure(POINTS) == reference
    assert sweeper.resumed_frames >= 1_750
    sweeper.forget()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 2},
        {"noise_var": 0.2},
        {"frames": 2_000},
        {"errors": 5},
        {"experiment": Experiment(coding=Coding(demapper="joint"))},
        {"experiment": EXPERIMENT.model_copy(update={"phase_offset": 0.1})},
    ],
)
def test_the_journal_resumes_only_an_identical_point(change, tmp_path):
    journal = Journal(tmp_path)
    journal.save(POINTS[1], Tally(frames=500))
    assert journal.load(POINTS[1]).frames == 500
    assert journal.load(replace(POINTS[1], **change)) == Tally()


def test_the_journal_ignores_counts_from_different_source_code(tmp_path, monkeypatch):
    Journal(tmp_path).save(POINTS[1], Tally(frames=500))
    monkeypatch.setattr("gr_pnc.sim.journal.source_digest", lambda: "edited")
    assert Journal(tmp_path).load(POINTS[1]) == Tally()


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:-9],
        lambda data: b"",
        lambda data: b"[1]",
        lambda data: b"\xff\xfe" + data,
        lambda data: data.replace(b"500", b"900"),
        lambda data: data.replace(b'"format": 1', b'"format": 2'),
    ],
)
def test_a_corrupted_or_newer_journal_file_is_ignored(damage, tmp_path):
    journal = Journal(tmp_path)
    journal.save(POINTS[1], Tally(frames=500))
    (file,) = tmp_path.iterdir()
    assert json.loads(file.read_text())["format"] == 1
    file.write_bytes(damage(file.read_bytes()))
    assert journal.load(POINTS[1]) == Tally()


@pytest.fixture
def cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    source_digest.cache_clear()  # The workers will hash the source files as they are now.
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address=None,
        local_directory=str(tmp_path),
    ) as cluster:
        yield cluster


def test_a_dask_cluster_gives_the_same_counts_and_reports_its_failures(
    reference, cluster, monkeypatch
):
    address = cluster.scheduler_address
    assert address.startswith("tcp://127.0.0.1:")
    with closing(DaskPool(address)) as pool:
        assert Sweeper(pool).measure(POINTS) == reference

    with monkeypatch.context() as patch:
        patch.setattr("distributed.Client.run", lambda *_, **__: {"old": "another digest"})
        with pytest.raises(RunFailed, match="worker old does not have the same gr-pnc"):
            DaskPool(address)

    with closing(DaskPool(address)) as pool:
        for worker in list(cluster.workers.values()):
            cluster.sync(worker.close)
        with monkeypatch.context() as patch, pytest.raises(RunFailed, match="no workers"):
            patch.setattr(pools, "_DASK_TIMEOUT_S", 0.5)
            Sweeper(pool).measure(POINTS)


@pytest.mark.parametrize(
    "address", ["", "localhost", "tcp://127.0.0.1:99999", "http://127.0.0.1:1"]
)
def test_a_malformed_scheduler_address_is_refused(address):
    with pytest.raises(BadInput, match="tcp://HOST:8786"):
        DaskPool(address)
