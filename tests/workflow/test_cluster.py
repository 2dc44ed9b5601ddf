"""A study's tasks on Dask. Every cluster here is the test's own, on loopback."""

import threading
import time

import psutil
import pytest
from distributed import Client, LocalCluster, get_worker

from mne_bcgica.workflow import clean_study
from mne_bcgica.workflow.study import cluster
from mne_bcgica.workflow.study.task import Task
from tests.workflow.studies import LOOPBACK


def test_the_local_cluster_is_the_default_and_listens_on_loopback(
    study, run, monkeypatch
):
    root, out, *_ = study
    listening, feed = set(), cluster._feed

    def spy(*arguments):
        for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
            name = "net_" * hasattr(process, "net_connections") + "connections"
            sockets = getattr(process, name)()  # psutil 6 renamed it
            listening.update(x.laddr.ip for x in sockets if x.status == "LISTEN")
        return feed(*arguments)

    monkeypatch.setattr(cluster, "_feed", spy)
    status, text = run("study", root, out, "--n-jobs", "1", "--pulse", "none")
    assert (status, "0 failed, 0 doubtful, 3 ok" in text) == (0, True), text
    assert listening == {"127.0.0.1"}


def test_memory_limits_what_runs_at_once(study, threads, monkeypatch):
    assert cluster.admits(4, [6], n_workers=3, budget=10)
    assert not cluster.admits(5, [6], n_workers=3, budget=10)
    assert not cluster.admits(1, [1, 1, 1], n_workers=3, budget=10)

    root, out, *_ = study
    monkeypatch.setattr(cluster, "_worker_limits", lambda *_: {"small": 1e8})
    table = clean_study(root, out, scheduler=threads)
    assert table.messages.str.contains("0.3 GB of memory, but no worker").all()


def test_a_scheduler_that_goes_away_fails_what_is_left(study):
    root, out, *_ = study
    with LocalCluster(n_workers=0, processes=False, **LOOPBACK) as local:
        closer = threading.Timer(1.5, local.close)
        closer.start()
        table = clean_study(root, out, scheduler=local.scheduler_address)
        closer.join()
    assert table.status.tolist() == ["failed"] * 3
    assert not table.bad_input.any()


def test_the_client_sleeps_while_workers_work(study, monkeypatch):
    looks, look = [], cluster._worker_limits
    monkeypatch.setattr(
        cluster, "_worker_limits", lambda *x: looks.append(1) or look(*x)
    )
    monkeypatch.setattr(cluster, "_POLL_SECONDS", 600)
    assert study[-1](participant_label="01") == ["01"]
    assert len(looks) == 1


def test_an_adaptive_cluster_grows_to_its_maximum(study, monkeypatch):
    """Dask's own settings, and tasks that last until all three workers have one."""
    together, names, work = threading.Barrier(3, timeout=30), set(), cluster.run_task
    one_at_a_time = threading.Lock()

    def run_task(task):
        names.add(get_worker().name)
        together.wait()
        with one_at_a_time:
            return work(task)

    monkeypatch.setattr(cluster, "run_task", run_task)
    # These workers share a process, and so would share its lock.
    monkeypatch.setattr(cluster, "_ONE_AT_A_TIME", threading.Semaphore(3))
    options = {"threads_per_worker": 1, "processes": False, "memory_limit": 0}
    with LocalCluster(n_workers=0, **options, **LOOPBACK) as local:
        local.adapt(minimum=0, maximum=3)
        table = clean_study(*study[:2], scheduler=local.scheduler_address, pulse="none")
    assert table.status.tolist() == ["ok"] * 3
    assert len(names) == 3


def test_a_worker_without_the_package_is_named(study, run):
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as local,
        Client(local, set_as_default=False) as client,
    ):
        (name,) = client.run(exec, "import sys; sys.modules['mne_bcgica'] = None", {})
        start = time.monotonic()
        status, text = run("study", *study[:2], "--scheduler", local.scheduler_address)
        assert time.monotonic() - start < 30
    assert status == 1
    assert text.count("Failed: ") == 3
    assert f"No worker can run mne-bcgica ({name}: ModuleNotFoundError" in text


def test_a_worker_of_another_version_is_refused():
    with pytest.raises(ImportError, match=r"and not 0\.0\.1"):
        cluster._work(None, 0, "0.0.1")


@pytest.mark.parametrize(("need", "status"), [(75e9, "ok"), (90e9, "failed")])
def test_a_task_stays_clear_of_where_dask_kills(need, status, study, monkeypatch):
    monkeypatch.setattr(Task, "memory", lambda _: int(need))
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 100e9)
    options = {"processes": False, "memory_limit": int(100e9)}
    with LocalCluster(n_workers=1, **options, **LOOPBACK) as local:
        table = clean_study(*study[:2], scheduler=local.scheduler_address, pulse="none")
    assert table.status.tolist() == [status] * 3
    assert table.messages.str.contains("more than 80.0 GB").all() == (status != "ok")
