"""What the benchmarks share: the recordings, a timer, a table and peers."""

import functools
import os
import subprocess
import sys
import time
from pathlib import Path

import mne

from tests.recordings import data_path, motor_eeg, read

__all__ = [
    "best_time",
    "data_path",
    "have_scenes",
    "motor_eeg",
    "peer_python",
    "print_table",
    "read",
]

mne.set_log_level("error")


@functools.cache
def have_scenes():
    """Say whether the stored scenes are here. They are not public."""
    try:
        data_path("scenes")
    except SystemExit:
        print("The rows that need scenes/ are left out.", file=sys.stderr)
        return False
    return True


def peer_python(name, version, *builds):
    """Give the Python of a peer that needs an environment of its own.

    It is the one that MNE_BCGICA_<NAME>_PYTHON names, or else one that is made in the
    user's cache folder. ``builds`` are modules to run there once.
    """
    if named := os.environ.get(f"MNE_BCGICA_{name.upper()}_PYTHON"):
        return named
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    folder = cache / "mne-bcgica" / f"{name}-{version}"
    python = folder / "bin" / "python"
    if not (folder / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        install = ["pip", "install", "-q", f"{name}=={version}"]
        for module in (install, *([build] for build in builds)):
            command = [python, "-m", *module]
            subprocess.run(command, check=True, cwd=folder, stdout=sys.stderr)
        (folder / "ready").touch()
    return python


def best_time(function, repeats=3):
    """Give the shortest wall-clock time of some calls, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def print_table(header, rows):
    """Print a Markdown table, each row as soon as it is known."""
    print("\n| " + " | ".join(header) + " |\n|" + " --- |" * len(header))
    for row in rows:
        cells = (
            f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row
        )
        print("| " + " | ".join(cells) + " |", flush=True)
