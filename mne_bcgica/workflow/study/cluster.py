"""Running a study's tasks on Dask, no more at once than memory allows."""

import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from mne.utils import logger

from ...core.limits import available_memory
from .task import Record, Task, failure, run_task

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 15
_POLL_SECONDS = 1.0
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"),
    "1",
)


def run_tasks(
    needs: Mapping[Task, int], n_jobs: int | None, scheduler: str | None
) -> Iterator[tuple[Task, Record]]:
    """Run tasks, given with the bytes that each needs, and yield them as they end."""
    if scheduler is not None:
        with _connect(scheduler) as client:
            yield from _feed(client, needs, None)
        return
    from dask.system import CPU_COUNT

    budget = available_memory()
    if (wanted := n_jobs or -1) < 0:
        wanted += CPU_COUNT + 1
    n_workers = max(1, min(wanted, len(needs), budget // min(needs.values())))
    with _local_client(n_workers) as client:
        yield from _feed(client, needs, budget)


@contextmanager
def _local_client(n_workers: int) -> Iterator[Any]:
    """Start workers of one thread each. Every socket listens on loopback only."""
    from distributed import Client, LocalCluster

    logger.info(f"Starting {n_workers} local worker{'s' * (n_workers > 1)}")
    with ExitStack() as stack:
        cluster = LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            processes=True,
            host=_LOOPBACK,
            scheduler_port=0,
            # Dask serves HTTP even without a dashboard, by default to all comers.
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            dashboard=False,
            memory_limit=0,  # jobs are admitted by their size, not paused halfway
            env=_ONE_THREAD,
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it is "
            "running, and give its address as tcp://HOST:PORT."
        ) from error


def _feed(
    client: Any, needs: Mapping[Task, int], budget: int | None
) -> Iterator[tuple[Task, Record]]:
    ended = threading.Event()
    waiting = sorted(needs, key=needs.__getitem__, reverse=True)  # long ones first
    running: dict[Any, Task] = {}
    told = False
    while waiting or running:
        if client.status != "running":
            lost = RuntimeError("The Dask scheduler went away. Run the study again.")
            yield from ((task, failure(lost)) for task in [*running.values(), *waiting])
            return
        limits = _worker_limits(client, budget)
        if not limits and not told:
            told = True
            logger.info("Waiting for workers to join the scheduler")
        for task in list(waiting):
            fitting = [name for name, limit in limits.items() if limit >= needs[task]]
            if limits and not fitting:
                waiting.remove(task)
                yield task, failure(_too_large(needs[task], max(limits.values())))
            elif admits(
                needs[task], [needs[t] for t in running.values()], limits, budget
            ):
                waiting.remove(task)
                only = fitting if len(fitting) < len(limits) else None
                future = client.submit(
                    run_task,
                    task,
                    pure=False,
                    workers=only,
                    allow_other_workers=bool(only),
                )
                running[future] = task
                future.add_done_callback(lambda _: ended.set())
        if running:
            ended.wait(_POLL_SECONDS)  # and then look for new workers
            ended.clear()
        for future in [future for future in running if future.done()]:
            yield running.pop(future), _result(future)


def admits(
    need: int, running: list[int], limits: Mapping[str, float], budget: int | None
) -> bool:
    """Tell whether a job may start beside those that run.

    One always may, so that a cluster that grows on demand sees the demand.
    """
    room = sum(limits.values()) if budget is None else budget
    return not running or (len(running) < len(limits) and need + sum(running) <= room)


def _worker_limits(client: Any, budget: int | None) -> dict[str, float]:
    """Give the bytes that each worker may use."""
    workers = client.scheduler_info(n_workers=-1).get("workers", {})
    unset = budget or float("inf")
    return {name: worker["memory_limit"] or unset for name, worker in workers.items()}


def _too_large(need: int, most: float) -> MemoryError:
    return MemoryError(
        f"Cleaning it would need about {need / 1e9:.1f} GB of memory, but no worker "
        f"has more than {most / 1e9:.1f} GB. Use larger workers, or lower --sfreq."
    )


def _result(future: Any) -> Record:
    try:
        return future.result()
    except Exception as error:  # it killed several workers, or was cancelled
        return failure(RuntimeError(f"The cluster could not finish it ({error})"))
    finally:
        future.release()
