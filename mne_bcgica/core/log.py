"""Messages: MNE's logger, warnings that reports can repeat, and progress bars."""

import logging
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

import mne
from mne.utils import logger

T = TypeVar("T")
Verbose = bool | str | int | None

_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())


def warn(message: str) -> None:
    """Warn as MNE does, and tell every enclosing :func:`collect_warnings`."""
    for collected in _collectors.get():
        if message not in collected:
            collected.append(message)
    mne.utils.warn(message, ignore_namespaces=("mne", "mne_bcgica"))


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather the messages of :func:`warn`, whatever the log level."""
    collected: list[str] = []
    token = _collectors.set((*_collectors.get(), collected))
    try:
        yield collected
    finally:
        _collectors.reset(token)


def log_level(verbose: Verbose) -> AbstractContextManager[object]:
    """Use the log level ``verbose``; ``None`` keeps the current one."""
    return nullcontext() if verbose is None else mne.use_log_level(verbose)


def progress(items: Collection[T], message: str) -> Iterator[T]:
    """Iterate, with a progress bar once the work has taken two seconds."""
    if logger.getEffectiveLevel() > logging.INFO:
        yield from items
    else:
        yield from mne.utils.ProgressBar(items, mesg=message, delay=2.0)
