"""Running a study's tasks on Dask, no more at once than memory allows."""

import logging
import pickle
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from mne.utils import logger

from ... import __version__
from ...core.limits import available_memory
from .task import Record, Task, failure, run_task

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 15
_POLL_SECONDS = 1.0
# Of a worker's memory. Dask pauses it here and kills it at 95%, which leaves the
# rest for Python and its libraries.
_USABLE = 0.8
_UNFIT = (ImportError, AttributeError)  # no package, or a version without our names
_MOST_RETURNS = 20  # of one task, by workers that cannot take it
# Log levels, warning filters and matplotlib are shared by a worker's threads.
_ONE_AT_A_TIME = threading.Lock()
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
    """Submit tasks, and yield them as they end.

    Local workers share a ``budget`` of memory, so tasks are held back. A cluster
    gets all of them at once, since one that grows on demand must see the demand.
    """
    ended = threading.Event()
    waiting = sorted(needs, key=needs.__getitem__, reverse=True)  # long ones first
    running: dict[Any, tuple[Task, list[str]]] = {}  # with the workers it is bound to
    unfit: dict[str, str] = {}  # workers that cannot run this package, and why
    returns: Counter[Task] = Counter()
    told = False
    while waiting or running:
        if client.status != "running":
            lost = RuntimeError("The Dask scheduler went away. Run the study again.")
            left = [*(task for task, _ in running.values()), *waiting]
            yield from ((task, failure(lost)) for task in left)
            return
        limits = _worker_limits(client, budget)
        if not limits and not told:
            told = True
            logger.info("Waiting for workers to join the scheduler")
        for future, (task, bound) in list(running.items()):
            if bound and not limits.keys() & bound and not future.done():
                future.cancel()  # its workers have left
                del running[future]
                waiting.append(task)

        able = {name: limit for name, limit in limits.items() if name not in unfit}
        for task in list(waiting):
            fitting = [name for name, limit in able.items() if limit >= needs[task]]
            beside = [needs[other] for other, _ in running.values()]
            if limits and not fitting:
                waiting.remove(task)
                yield task, failure(_no_worker(needs[task], able, unfit))
            elif budget is None or admits(needs[task], beside, len(limits), budget):
                waiting.remove(task)
                bound = fitting if len(fitting) < len(limits) else []
                future = client.submit(
                    pickle.loads,
                    _packed(_work, task, needs[task], __version__),
                    key=f"clean-{uuid.uuid4().hex}",
                    workers=bound or None,
                    priority=needs[task],
                )
                running[future] = task, bound
                future.add_done_callback(lambda _: ended.set())
        if running:
            ended.wait(_POLL_SECONDS)  # and then look for new workers
            ended.clear()

        results = [(running.pop(x)[0], _result(x)) for x in list(running) if x.done()]
        if any(isinstance(result, Exception) for _, result in results):
            unfit = _unfit_workers(client)
        for task, result in results:
            returns[task] += 1
            again = result is None or (isinstance(result, _UNFIT) and unfit)
            if isinstance(result, dict):
                yield task, result
            elif again and returns[task] < _MOST_RETURNS:
                waiting.append(task)
            else:  # it killed several workers, or was cancelled
                why = repr(result) if result else "its workers have too little memory"
                error = RuntimeError(f"The cluster could not finish it ({why})")
                yield task, failure(error)


def admits(need: int, running: list[int], n_workers: int, budget: int) -> bool:
    """Tell whether a job may start on this machine beside those that run."""
    return not running or (len(running) < n_workers and need + sum(running) <= budget)


def _packed(function: Callable[..., Any], *arguments: Any) -> bytes:
    """Give bytes that ``pickle.loads`` turns into a call's result.

    Dask then needs nothing of ours to unpack a task. A worker that fails to do that
    never answers; this way it fails within the task, and reports why.
    """

    class Call:
        def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
            return function, arguments

    return pickle.dumps(Call())


def _work(task: Task, need: int, version: str) -> Record | None:
    """Run a task on a worker, or hand it back if the worker is too small for it."""
    from distributed import Reschedule, get_worker

    _check_version(version)
    limit = get_worker().memory_manager.memory_limit
    if limit and need > _USABLE * limit:  # it joined after the task was submitted
        return None
    if not _ONE_AT_A_TIME.acquire(timeout=_POLL_SECONDS):
        raise Reschedule  # waiting here would keep the task from an idle worker
    try:
        return run_task(task)
    finally:
        _ONE_AT_A_TIME.release()


def _check_version(version: str) -> None:
    if version != __version__:
        raise ImportError(f"it has mne-bcgica {__version__}, and not {version}")


def _unfit_workers(client: Any) -> dict[str, str]:
    """Ask every worker to import this package, and give those that cannot."""
    try:
        probe = _packed(_check_version, __version__)
        answers = client.run(pickle.loads, probe, on_error="return")
    except Exception:  # the scheduler is gone, which the caller sees next
        return {}
    return {
        name: f"{type(answer).__name__}: {answer}"
        for name, answer in answers.items()
        if isinstance(answer, _UNFIT)
    }


def _worker_limits(client: Any, budget: int | None) -> dict[str, float]:
    """Give the bytes that a job may use on each worker."""
    workers = client.scheduler_info(n_workers=-1).get("workers", {})
    unset = budget or float("inf")
    return {
        name: _USABLE * (x["memory_limit"] or 0) or unset for name, x in workers.items()
    }


def _no_worker(need: int, able: dict[str, float], unfit: dict[str, str]) -> Exception:
    if able:
        return MemoryError(
            f"Cleaning it would need about {need / 1e9:.1f} GB of memory, but no "
            f"worker can give it more than {max(able.values()) / 1e9:.1f} GB. Use "
            "larger workers, or lower --sfreq."
        )
    name, why = next(iter(unfit.items()))
    return RuntimeError(
        f"No worker can run mne-bcgica ({name}: {why}). Install version "
        f"{__version__} where the workers run, and start them again."
    )


def _result(future: Any) -> Record | Exception | None:
    try:
        return future.result()
    except Exception as error:
        return error
    finally:
        future.release()
