"""A stand-in for the few parts of CuPy that the launch code uses, built on g++."""

import ctypes
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np

LETTERS = {np.dtype(np.float64): "d", np.dtype(np.int32): "i", np.dtype(np.int64): "q"}
GUARD = 64  # elements on each side of a device array, which no kernel may change


class DeviceArray:
    """Memory that only kernels and ``asnumpy`` can reach, filled with rubbish."""

    def __init__(self, shape, dtype):
        size = int(np.prod(shape))
        self.memory = np.full(size + 2 * GUARD, -1, np.int8).repeat(
            np.dtype(dtype).itemsize
        )
        self.memory = self.memory.view(dtype)  # all bits set: NaN, or -1
        self.values = self.memory[GUARD:-GUARD].reshape(shape)

    def intact(self):
        ends = np.concatenate([self.memory[:GUARD], self.memory[-GUARD:]])
        return (ends.view(np.int8) == -1).all()


class ShimCupy:
    __version__ = "shim"

    def __init__(self, folder, free=2**30, backwards=False, edit=lambda code: code):
        self.folder, self.backwards, self.edit = folder, backwards, edit
        self.launches, self.allocated = [], 0
        runtime = SimpleNamespace(
            memGetInfo=lambda: (free, free),
            getDevice=lambda: 0,
            deviceSynchronize=lambda: None,
            getDeviceProperties=lambda _: {"name": b"CPU shim"},
        )
        self.cuda = SimpleNamespace(runtime=runtime)

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0)

    def empty(self, shape, dtype=np.float64):
        array = DeviceArray(shape, dtype)
        self.allocated += array.values.nbytes
        return array

    def asarray(self, host):
        array = self.empty(host.shape, host.dtype)
        array.values[...] = host
        return array

    def asnumpy(self, array):
        return array.values.copy()

    def RawModule(self, *, code, options):
        code = self.edit(code)
        path = Path(self.folder) / f"kernels{abs(hash(code))}.so"
        if not path.exists():
            names = re.findall(r"__global__ void \S+ (\w+)\(", code)
            header = Path(__file__).with_suffix(".h")
            defines = [option for option in options if option.startswith("-D")]
            flags = ["-std=c++20", "-O1", "-shared", "-fPIC", "-include", header]
            subprocess.run(
                ["g++", *flags, *defines, "-x", "c++", "-", "-o", path],
                input=code + "".join(f"\nEXPORT({name})" for name in names),
                text=True,
                check=True,
            )
        library = ctypes.CDLL(str(path))
        return SimpleNamespace(get_function=lambda name: self._kernel(library, name))

    def _kernel(self, library, name):
        def launch(grid, block, args):
            assert 1 <= block[0] <= 1024 and grid[0] >= 1
            cells, types = [], ""
            for arg in args:
                if isinstance(arg, DeviceArray):
                    cells.append(np.array(arg.values.ctypes.data, np.uintp))
                    types += LETTERS[arg.values.dtype].upper()
                else:
                    assert isinstance(arg, np.generic), "a host object reached a kernel"
                    cells.append(np.array(arg))
                    types += LETTERS[arg.dtype]
            addresses = (ctypes.c_void_p * len(cells))(*(c.ctypes.data for c in cells))
            run = getattr(library, f"launch_{name}")
            outcome = run(*grid, *block, addresses, types.encode(), self.backwards)
            assert outcome == 0, ["", "wrong arguments", "barriers diverged"][outcome]
            assert all(arg.intact() for arg in args if isinstance(arg, DeviceArray))
            self.launches.append((name, grid[0]))

        return launch
