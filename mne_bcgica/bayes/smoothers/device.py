"""Where jobs run, and how those of many series are gathered into one launch."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from threading import Condition
from typing import Any, ClassVar, Protocol, TypeVar

T = TypeVar("T")
R = TypeVar("R")

# A core takes some milliseconds for this many; so do a launch and its copies.
FEWEST_OPERATIONS = 2e7
_MOST_VALUES = 2**25  # in the results of gathered jobs: 256 MB
_MOST_GATHERED = 512  # threads


class Job(Protocol):
    """Work for a kernel that has a twin on the GPU."""

    urgency: ClassVar[int]  # gathered jobs with the lowest go first

    @property
    def operations(self) -> float:
        """Roughly how many multiplications it takes."""

    @property
    def n_values(self) -> int:
        """The size of its result."""

    def on_cpu(self, n_jobs: int) -> Any:
        """Give the result."""

    @staticmethod
    def on_gpu(jobs: Sequence[Any]) -> list[Any]:
        """Give the results of some jobs of this kind, launched together."""


@dataclass
class Device:
    """The back end of one run of a step."""

    gpu: bool = False
    optional: bool = False  # small jobs, and all after a failure, go to the CPU
    failure: Exception | None = None

    def run(self, jobs: Sequence[Job], n_jobs: int) -> list[Any]:
        """Give the results of some jobs of one kind."""
        small = self.optional and sum(j.operations for j in jobs) < FEWEST_OPERATIONS
        if self.gpu and jobs and not small:
            try:
                return jobs[0].on_gpu(jobs)
            except Exception as error:  # CuPy and the driver raise many kinds
                if not self.optional:
                    raise
                self.gpu, self.failure = False, error
        if len(jobs) == 1:
            return [jobs[0].on_cpu(n_jobs)]
        return in_pool(lambda job: job.on_cpu(1), jobs, n_jobs)


_device: ContextVar[Device | None] = ContextVar("device", default=None)
_gate: ContextVar["_Gate | None"] = ContextVar("gate", default=None)
_in_thread: ContextVar[bool] = ContextVar("in_thread", default=False)


@contextmanager
def running_on(device: Device) -> Iterator[Device]:
    """Send the jobs of this block to a device."""
    token = _device.set(device)
    try:
        yield device
    finally:
        _device.reset(token)


def has_gpu() -> bool:
    """Say whether jobs may go to a GPU here."""
    return (device := _device.get()) is not None and device.gpu


def run(jobs: Sequence[Job], n_jobs: int = 1, gpu: bool = False) -> list[Any]:
    """Run jobs of one kind on the current device; ``gpu`` decides if there is none."""
    if (gate := _gate.get()) is not None:
        return [gate.wait_for(job) for job in jobs]
    return (_device.get() or Device(gpu)).run(jobs, n_jobs)


def threaded(function: Callable[[T], R], items: Iterable[T], n_jobs: int) -> list[R]:
    """Map over threads; the compiled kernels release the interpreter's lock.

    With a GPU every item gets a thread, and the jobs that they ask for are launched
    together. So code that fits one series fills the device with all of them.
    """
    items, device = list(items), _device.get()
    if device is None or not device.gpu or len(items) < 2 or _in_thread.get():
        return in_pool(function, items, n_jobs)
    results = []
    for first in range(0, len(items), _MOST_GATHERED):
        some = items[first : first + _MOST_GATHERED]
        results += _Gate(device, n_jobs).map(function, some)
    return results


def in_pool(function: Callable[[T], R], items: Iterable[T], n_jobs: int) -> list[R]:
    """Map over ``n_jobs`` threads, unless this is one of them already."""
    items = list(items)
    if n_jobs == 1 or len(items) < 2 or _in_thread.get():
        return [function(item) for item in items]
    context = copy_context()
    context.run(_in_thread.set, True)
    with ThreadPoolExecutor(n_jobs) as pool:
        return list(pool.map(lambda item: context.copy().run(function, item), items))


class _Gate:
    """Holds each thread's job back until every thread has one, or has finished."""

    def __init__(self, device: Device, n_jobs: int) -> None:
        self.device, self.n_jobs = device, n_jobs
        self.changed = Condition()
        self.waiting: list[tuple[Job, Future]] = []
        self.busy, self.closed = 0, False

    def wait_for(self, job: Job) -> Any:
        future: Future = Future()
        with self.changed:
            if self.closed:
                future.cancel()
            self.waiting.append((job, future))
            self._rest()
        return future.result()

    def map(self, function: Callable[[T], R], items: list[T]) -> list[R]:
        def work(item: T) -> R:
            _gate.set(self)
            _in_thread.set(True)
            try:
                return function(item)
            finally:
                with self.changed:
                    self._rest()

        self.busy = len(items)
        with ThreadPoolExecutor(len(items)) as pool:
            try:
                results = [pool.submit(copy_context().run, work, i) for i in items]
                while self._serve():
                    pass
            finally:  # after an error, let the threads go
                with self.changed:
                    self.closed = True
                    for _, future in self.waiting:
                        future.cancel()
        return [result.result() for result in results]

    def _rest(self) -> None:
        self.busy -= 1
        if not self.busy:
            self.changed.notify()

    def _serve(self) -> bool:
        """Run the most urgent kind of job; say whether there was any."""
        with self.changed:
            self.changed.wait_for(lambda: not self.busy)
        if not self.waiting:
            return False
        self.waiting.sort(key=lambda pair: pair[0].urgency)
        jobs, size = [], 0
        for job, _ in self.waiting:
            if job.urgency != self.waiting[0][0].urgency or size >= _MOST_VALUES:
                break
            jobs.append(job)
            size += job.n_values
        results = self.device.run(jobs, self.n_jobs)
        served, self.waiting = self.waiting[: len(jobs)], self.waiting[len(jobs) :]
        self.busy = len(served)
        for (_, future), result in zip(served, results, strict=True):
            future.set_result(result)
        return True
