"""All that can be shown of the GPU back end without a device."""

import os
import shutil
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_bcgica as mb
from mne_bcgica.bayes.smoothers import backend, particles_cuda
from mne_bcgica.bayes.smoothers.particles import Swarm, smooth_on_cpu
from tests.bayes.cases import CASES
from tests.bayes.cuda_shim import ShimCupy
from tests.bayes.models import NOISE, SIGNAL, draw


def lacking(what):
    stop = pytest.fail if os.environ.get("MNE_BCGICA_REQUIRE_DATA") else pytest.skip
    stop(f"needs {what}")


@pytest.fixture(autouse=True)
def forget_the_check():
    backend.gpu_status.cache_clear()
    yield
    backend.gpu_status.cache_clear()


@pytest.fixture
def shim(tmp_path_factory, monkeypatch):
    """Put the shim in CuPy's place, so that the real launch code drives it."""
    if not shutil.which("g++") or sys.platform != "linux":
        lacking("g++ on Linux")

    def install(**kwargs):
        cupy = ShimCupy(tmp_path_factory.getbasetemp(), **kwargs)
        monkeypatch.setitem(sys.modules, "cupy", cupy)
        return cupy

    return install


def problem(count, n_series=3):
    model = NOISE.state_space(np.linspace(0, 0.2, 40), SIGNAL)
    data = draw(NOISE.state_space(np.full(40, 3.0), SIGNAL), n_series)[0]
    return model, data, np.linspace(0.5, 2, n_series), Swarm(count, 2.0, 0.9, 2**33 + 5)


def assert_agree(case):
    pairs = zip(particles_cuda.smooth_on_gpu(*case), smooth_on_cpu(*case), strict=True)
    for gpu, cpu in pairs:  # the drawn variances among them, step by step
        assert_allclose(gpu, cpu, 1e-8, 1e-9)


@pytest.mark.parametrize("architecture", [75, 86, 90, 120])
def test_nvrtc_compiles_the_kernels(architecture):
    if not find_spec("cupy"):
        lacking("cupy-cuda13x and nvidia-cuda-nvrtc")
    from cupy_backends.cuda.libs import nvrtc

    try:
        program = nvrtc.createProgram(particles_cuda.source(), "particles.cu", [], [])
    except (RuntimeError, OSError) as error:
        lacking(f"nvidia-cuda-nvrtc ({error})")
    nvrtc.compileProgram(program, [*particles_cuda.OPTIONS, f"-arch=sm_{architecture}"])
    assert not nvrtc.getProgramLog(program).strip("\0 \n")
    binary = nvrtc.getCUBIN(program)
    assert b"filter_series" in binary and b"smooth_paths" in binary


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("count", [1, 20, 96, 300])
def test_kernels_agree_with_the_cpu(shim, count, backwards):
    shim(backwards=backwards)
    assert_agree(problem(count, 2))


def test_batches_fit_the_memory_and_change_nothing(shim):
    cupy = shim(free=400_000)
    assert_agree(problem(32, 5))
    n_batches = cupy.launches.count("filter_series")
    assert n_batches > 1 and cupy.allocated / n_batches < 400_000
    with pytest.raises(MemoryError, match="would need about"):
        particles_cuda.smooth_on_gpu(*problem(1024))


def test_auto_takes_a_gpu_that_passes_the_check(shim):
    cupy, epochs = shim(), CASES[0].inst(0).pick([0, 1])[:8]
    step = mb.BayesDenoiser(share="all", n_particles=16)
    result = step.fit_transform(epochs).get_data()
    assert step.backend_ == "cuda" and len(cupy.launches) > 2
    assert "self-check: passed" in backend.describe_gpu()
    expected = step.set_params(backend="cpu").fit_transform(epochs).get_data()
    assert_allclose(result, expected, 0, 1e-7 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("(p + start) / count", "(p + 0.5) / count"),
        (
            "value = join(shared[thread - reach], value);\n        __syncthreads();",
            "value = join(shared[thread - reach], value);",
        ),
    ],
    ids=["resampling", "barrier"],
)
def test_auto_refuses_a_gpu_that_is_wrong(shim, right, wrong):
    assert right in particles_cuda.source()
    shim(edit=lambda code: code.replace(right, wrong))
    assert backend.choose_backend("auto") == "cpu"
    assert "self-check: failed" in backend.describe_gpu()
    with pytest.raises(RuntimeError, match="self-check: failed"):
        backend.choose_backend("cuda")


def test_without_cupy_or_a_device(shim, monkeypatch):
    def no_device():
        raise RuntimeError("cudaErrorNoDevice")

    shim().cuda.runtime.getDevice = no_device
    assert "CUDA device: none (cudaErrorNoDevice)" in backend.describe_gpu()
    with pytest.raises(RuntimeError, match=r'CUDA device.*backend="cpu"'):
        mb.BayesDenoiser(backend="cuda").fit(CASES[0].inst(0))
    backend.gpu_status.cache_clear()
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert "not installed" in backend.describe_gpu()
    assert backend.choose_backend("auto") == "cpu"
