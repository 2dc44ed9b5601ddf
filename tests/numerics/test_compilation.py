"""Compiled code runs where numba has nowhere to keep its cache."""

import os
import subprocess
import sys

# Root can write anywhere, so the search for a folder is made to fail instead.
SCRIPT = """
import importlib, pathlib
import numba, numpy as np
from numba.core import caching

def refuse(self):
    raise PermissionError("read-only file system")

caching._CacheLocator.ensure_cache_path = refuse
try:
    from mne_bcgica.core.data import kind_of
    numba.njit(cache=True)(kind_of)
except RuntimeError:
    print("no cache")

import mne_bcgica
root = pathlib.Path(mne_bcgica.__file__).parent
for path in root.rglob("*.py"):
    if "numba" in (text := path.read_text()) or "import jit" in text:
        name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        importlib.import_module(name)

from mne_bcgica.bayes.smoothers.kalman_kernels import stationary_ar
print(stationary_ar(np.array([0.5]))[0][0])
"""


def test_kernels_load_and_run_without_a_cache():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    said = subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment)
    assert said.decode().split("\n")[:2] == ["no cache", "0.5"]
