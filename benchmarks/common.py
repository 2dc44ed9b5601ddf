"""What the benchmarks share: the test recordings, a timer and a table."""

import functools
import sys
import time

import mne

from tests.recordings import data_path, motor_eeg, read

__all__ = ["best_time", "data_path", "have_scenes", "motor_eeg", "print_table", "read"]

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
