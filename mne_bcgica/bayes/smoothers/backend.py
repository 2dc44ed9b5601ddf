"""Where the kernels run: the CPU, or a GPU that has shown that it agrees with it."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..trials.noise_model import NoiseModel
from .device import Device, Job, run
from .kalman import Batch, Filtering, Splitting, StateSpace
from .particles import Paths, Sampling, Swarm

BACKENDS = ("auto", "cpu", "cuda")
_AGREEMENT = 1e-6  # relative; rounding alone gives about a thousandth of this


@dataclass(frozen=True)
class GpuStatus:
    """Whether the GPU may be used, and the lines that say why."""

    usable: bool
    lines: tuple[str, ...]


@cache
def gpu_status() -> GpuStatus:
    """Look for CuPy and a device, and run the self-check; once a process."""
    try:
        import cupy
    except Exception as error:  # a broken installation can raise anything
        if isinstance(error, ImportError) and error.name == "cupy":
            cure = "install mne-bcgica[cuda12] or mne-bcgica[cuda13]"
            return GpuStatus(False, (f"CuPy: not installed ({cure})",))
        return GpuStatus(False, (f"CuPy: cannot be imported ({_reason(error)})",))

    lines = [f"CuPy: {getattr(cupy, '__version__', 'incomplete')}"]
    try:
        runtime = cupy.cuda.runtime
        name = runtime.getDeviceProperties(runtime.getDevice())["name"].decode()
    except Exception as error:  # no driver, an old one, or no device
        return GpuStatus(False, (*lines, f"CUDA device: none ({_reason(error)})"))
    lines.append(f"CUDA device: {name}")
    try:
        gap = self_check()
    except Exception as error:  # the compiler, the driver or the kernel failed
        return GpuStatus(False, (*lines, f"GPU self-check: failed ({_reason(error)})"))
    verdict = "passed" if gap < _AGREEMENT else "failed"
    lines.append(f"GPU self-check: {verdict} (differs from the CPU by {gap:.1e})")
    return GpuStatus(gap < _AGREEMENT, tuple(lines))


def describe_gpu() -> str:
    """Say whether CuPy and a device are there, and how the self-check went."""
    lines = gpu_status().lines
    checked = any(line.startswith("GPU self-check") for line in lines)
    return "\n".join(lines if checked else (*lines, "GPU self-check: not run"))


def choose_backend(backend: str) -> str:
    """Turn one of ``BACKENDS`` into ``"cpu"`` or ``"cuda"``."""
    if backend == "cpu":
        return backend
    status = gpu_status()
    if backend == "cuda" and not status.usable:
        raise RuntimeError(
            f'backend="cuda" needs CuPy and a working CUDA device (GPU). '
            f'{"; ".join(status.lines)}. Use backend="cpu" or "auto".'
        )
    return "cuda" if status.usable else "cpu"


def open_device(backend: str) -> Device:
    """Give the device for one run of a step, from one of ``BACKENDS``."""
    return Device(choose_backend(backend) == "cuda", optional=backend == "auto")


def particle_smooth(
    model: StateSpace,
    data: np.ndarray,
    scales: np.ndarray,
    swarm: Swarm,
    backend: str,
    n_jobs: int,
) -> Paths:
    """Run the particle smoother on the current device, or else on ``backend``."""
    return run([Sampling(model, data, scales, swarm)], n_jobs, backend == "cuda")[0]


def self_check() -> float:
    """Give the largest relative gap between the back ends on a small problem.

    It has a burst that forces resampling, and more particles than a block has threads.
    """
    mains, partials = np.array([50.0]), np.array([0.8, -0.3, 0.1])
    noise = NoiseModel(200.0, mains, partials, 1.0, 0.5, 1e-4, 1e-2, 1e-3, 100.0)
    model = noise.state_space(np.full(48, 0.5), np.array([1.6, -0.8]))
    data = np.random.default_rng(0).standard_normal((3, 48))
    data[:, 20:36] += 30 * np.sin(0.45 * np.arange(16))
    swarm, batch = Swarm(300, 1.5, 0.9, 2**40 + 7), Batch.of([model, model.scaled(2)])
    jobs: list[Job] = [
        Sampling(model, data, np.array([1.0, 0.5, 3.0]), swarm),
        Filtering(batch, np.ascontiguousarray(data.T[None]), np.zeros(2, int)),
        Splitting(model, data, np.array([0, 0, 1, 2])),
    ]
    gaps = [
        np.abs(ours - theirs).max() / np.abs(theirs).max()
        for job in jobs
        for ours, theirs in zip(job.on_gpu([job])[0], job.on_cpu(1), strict=True)
    ]
    return float(np.max(gaps))


def _reason(error: Exception) -> str:
    return " ".join(str(error).split())[:200] or type(error).__name__
