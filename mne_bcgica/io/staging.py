"""Outputs that appear whole or not at all.

Files are written into a hidden folder beside their place, and renamed once all are
on the disk. The file that a user opens goes last, so whenever it exists, all that
belongs to it is whole and comes from the same run.
"""

import errno
import os
import re
import shutil
import socket
import uuid
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

_PREFIX = ".mne-bcgica-partial-"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_targets(
    targets: Sequence[Path], inputs: Iterable[Path], overwrite: bool
) -> None:
    """Refuse files that cannot, or must not, be written."""
    sources = [path for path in inputs if path.exists()]
    if len({os.path.realpath(path) for path in targets}) < len(targets):
        raise ValueError("The output, its report and its events need different names.")
    for path in targets:
        if not path.parent.is_dir():
            raise FileNotFoundError(
                f"The output folder {path.parent} does not exist. Create it first."
            )
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
        if path.exists() and any(path.samefile(source) for source in sources):
            raise ValueError(
                f"{path} is part of the input, which is never written to. Choose "
                "another name for the output."
            )
        if path.exists() and not path.is_file():
            raise ValueError(f"{path} is not an ordinary file. Choose another name.")
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(
                f"{path} exists. Choose another name, or pass --overwrite."
            )


def check_space(folder: Path, n_bytes: float) -> None:
    """Refuse an output that the disk has no room for."""
    if (free := shutil.disk_usage(folder).free) < n_bytes:
        raise OSError(
            f"The disk of {folder} is too full: the output needs {n_bytes / 1e6:.0f} "
            f"MB of space and {free / 1e6:.0f} MB is free. Make room, or write "
            "somewhere else."
        )


@contextmanager
def staged(targets: Sequence[Path], overwrite: bool) -> Iterator[list[Path]]:
    """Give a place to write each target; publish them if the block ends well.

    Other files written beside those places are published too. The first target is
    the one that appears last.
    """
    hidden: dict[Path, Path] = {}
    try:
        for folder in dict.fromkeys(path.parent for path in targets):
            hidden[folder] = _make_hidden(folder)
        yield [hidden[path.parent] / path.name for path in targets]
        moves = {
            folder / file.name: file
            for folder, place in hidden.items()
            for file in sorted(place.iterdir())
        }
        _publish(moves, targets[0], overwrite)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise OSError(
            f"Could not write {targets[0]}: the disk or your quota is full "
            f"({error.strerror}). Make room, or write somewhere else."
        ) from error
    finally:
        for place in hidden.values():
            shutil.rmtree(place, ignore_errors=True)


def make_folder(folder: Path) -> None:
    """Make a folder and its parents, or say why that cannot be done."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(
            f"Cannot make the folder {folder} ({error.strerror}). Choose another."
        ) from error


def write_text(path: Path, text: str) -> None:
    """Write or replace one text file."""
    with staged([path], overwrite=True) as (place,):
        place.write_text(text, encoding="utf-8", newline="\n")


def sweep(folder: Path) -> None:
    """Remove what killed runs on this machine left in a folder."""
    for place in folder.glob(f"{_PREFIX}{_machine()}-*"):
        owner = re.fullmatch(r"\w+-(\d+)-\w+", place.name.removeprefix(_PREFIX))
        if owner and not _is_running(int(owner[1])):
            shutil.rmtree(place, ignore_errors=True)


def _machine() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def _make_hidden(folder: Path) -> Path:
    sweep(folder)
    place = folder / f"{_PREFIX}{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
    try:
        # Not mkdtemp: files keep the access rights that its private folder hands down.
        place.mkdir()
        return place
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise
        raise OSError(
            f"Cannot write in the output folder {folder} ({error.strerror}). Choose "
            "a folder that you may write in."
        ) from error


def _publish(moves: dict[Path, Path], entry: Path, overwrite: bool) -> None:
    for file in moves.values():
        with file.open("rb+") as stream:
            os.fsync(stream.fileno())
    check_targets(list(moves), (), overwrite)  # again: the work may have taken long
    if len(moves) > 1:
        with suppress(FileNotFoundError):
            entry.unlink()
    for target in sorted(moves, key=lambda path: path == entry):
        os.replace(moves[target], target)
