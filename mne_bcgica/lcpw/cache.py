"""Files that spare the template head its solving. Any may be lost or damaged."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import mne
import numpy as np

T = TypeVar("T")

_MOST_FILES = 5  # of up to 40 MB on a 6 mm grid; the least recently used go first


def cached(
    name: str,
    inputs: list[Any],
    make: Callable[[], T],
    write: Callable[[Path, T], object],
    read: Callable[[Path], T],
) -> T:
    """Read what ``make`` gave for the same inputs, or else make it and keep it."""
    if (folder := _folder()) is None:
        return make()
    digest = hashlib.sha256(f"{version('mne-bcgica')} {mne.__version__}".encode())
    for item in inputs:
        digest.update(np.asarray(item).tobytes())
    path = folder / f"template-{digest.hexdigest()[:24]}-{name}"
    with suppress(Exception):  # readers raise many kinds on a damaged file
        found = read(path)
        with suppress(OSError):
            os.utime(path)
        return found
    made = make()
    with suppress(OSError):  # a full or read-only disk costs only time
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as partial:
            write(Path(partial) / name, made)
            made = read(Path(partial) / name)  # as rounded as later calls will get it
            (Path(partial) / name).replace(path)
        ours = folder.glob(f"template-{'[0-9a-f]' * 24}-*")
        for old in sorted(ours, key=os.path.getmtime)[:-_MOST_FILES]:
            old.unlink()
    return made


def _folder() -> Path | None:
    if (chosen := os.environ.get("MNE_BCGICA_CACHE")) is not None:
        return Path(chosen).expanduser() if chosen else None
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(base) / "mne-bcgica" if os.path.isabs(base) else None
