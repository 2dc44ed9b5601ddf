"""What importing the package adds to importing MNE and scikit-learn."""

import subprocess
import sys

from benchmarks.common import print_table

CODE = """
import time
start = time.perf_counter()
import mne, sklearn
middle = time.perf_counter()
import mne_bcgica
print(middle - start, time.perf_counter() - middle)
"""


def main():
    runs = [subprocess.check_output([sys.executable, "-c", CODE]) for _ in range(5)]
    theirs, ours = map(
        min, zip(*(map(float, run.split()) for run in runs), strict=True)
    )
    print_table(["MNE and scikit-learn (s)", "mne_bcgica adds (s)"], [(theirs, ours)])


if __name__ == "__main__":
    main()
