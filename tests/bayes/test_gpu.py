"""All that can be shown of the GPU back end without a device."""

import os
import shutil
import sys
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import mne_bcgica as mb
from mne_bcgica.bayes.smoothers import backend, cuda, device
from mne_bcgica.bayes.smoothers.kalman import Batch, Filtering, Splitting
from mne_bcgica.bayes.smoothers.particles import Sampling, Swarm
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


def sampling(count, n_series=3, n_times=40, noise=NOISE):
    model = noise.state_space(np.linspace(0, 0.2, n_times), SIGNAL)
    data = draw(noise.state_space(np.full(n_times, 3.0), SIGNAL), n_series)[0]
    swarm = Swarm(count, 2.0, 0.9, 2**33 + 5)
    return Sampling(model, data, np.linspace(0.5, 2, n_series), swarm)


def unlike_jobs():
    """Give jobs of each kind that differ in their models, lengths and widths."""
    wide = replace(NOISE, mains=np.arange(1, 18) * 5.5)  # more states than a warp
    cases = [sampling(20, 2, 23), sampling(40, 3), sampling(8, 35, 9, wide)]
    filtering, splitting = [], []
    for case, squared in zip(cases, (False, True, True), strict=True):
        batch = Batch.of([case.model.scaled(scale) for scale in (1, 2, 3)])
        columns = np.array([case.data.T, case.data.T[::-1]], order="C")
        filtering.append(Filtering(batch, columns, np.array([1, 0, 1]), squared))
        groups = np.arange(len(case.model.inputs)) % 3
        splitting.append(Splitting(case.model, case.data, groups))
    common = replace(cases[0].swarm, common_numbers=True)
    cases[2] = replace(cases[0], swarm=common, with_variances=False)
    return {"filtering": filtering, "splitting": splitting, "sampling": cases}


def assert_agree(*jobs):
    for job, result in zip(jobs, jobs[0].on_gpu(jobs), strict=True):
        for gpu, cpu in zip(result, job.on_cpu(1), strict=True):
            assert_allclose(gpu, cpu, 1e-8, 1e-9)


@pytest.mark.parametrize("architecture", [75, 86, 90, 120])
def test_nvrtc_compiles_the_kernels(architecture):
    if not find_spec("cupy"):
        lacking("cupy-cuda13x and nvidia-cuda-nvrtc")
    from cupy_backends.cuda.libs import nvrtc

    try:
        program = nvrtc.createProgram(cuda.source(), "kernels.cu", [], [])
    except (RuntimeError, OSError) as error:
        lacking(f"nvidia-cuda-nvrtc ({error})")
    nvrtc.compileProgram(program, [*cuda.OPTIONS, f"-arch=sm_{architecture}"])
    assert not nvrtc.getProgramLog(program).strip("\0 \n")
    binary = nvrtc.getCUBIN(program)
    for kernel in (
        b"filter_series",
        b"smooth_paths",
        b"filter_models",
        b"split_series",
    ):
        assert kernel in binary


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("count", [1, 96, 300])
def test_kernels_agree_with_the_cpu(shim, count, backwards):
    shim(backwards=backwards)
    assert_agree(sampling(count, 2))


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("kind", ["filtering", "splitting", "sampling"])
def test_unlike_jobs_share_a_launch(shim, kind, backwards):
    cupy = shim(backwards=backwards)
    assert_agree(*unlike_jobs()[kind])
    blocks = {"filtering": [9], "splitting": [3], "sampling": [7, 7]}[kind]
    assert [n_blocks for _, n_blocks in cupy.launches] == blocks


@pytest.mark.parametrize(
    "limit", [("LAUNCH_OPERATIONS", 3e4), ("THREAD_OPERATIONS", 2e3)]
)
@pytest.mark.parametrize("kind", ["filtering", "splitting", "sampling"])
def test_short_launches_change_nothing(shim, monkeypatch, kind, limit):
    cupy = shim()
    monkeypatch.setattr(cuda, *limit)
    assert_agree(*unlike_jobs()[kind])
    assert len(cupy.launches) > 4


def test_batches_fit_the_memory_and_change_nothing(shim):
    cupy = shim(free=400_000)
    assert_agree(sampling(32, 5))
    n_batches = sum(name == "filter_series" for name, _ in cupy.launches)
    assert n_batches > 1 and cupy.allocated / n_batches < 400_000
    with pytest.raises(MemoryError, match="would need about"):
        assert_agree(sampling(1024))


@pytest.fixture
def trusted(shim, monkeypatch):
    """Give a shim that skips the self-check, which has tests of its own."""
    monkeypatch.setattr(backend, "self_check", lambda: 0.0)
    return shim()


def few_trials():
    return CASES[0].inst(0).pick([0, 1, 2])[:4].crop(-0.2, 0.15)


def short_raw():
    return mb.simulation.simulate_eeg(3.0, 100.0, ["Fz", "Cz", "Pz"], random_state=0)


def assert_same_on_cpu(step, inst, result):
    expected = clone(step).set_params(backend="cpu").fit_transform(inst).get_data()
    assert_allclose(result.get_data(), expected, 0, 1e-4 * np.abs(expected).max())


def test_auto_takes_a_gpu_that_passes_the_check_for_large_jobs(shim, monkeypatch):
    cupy, raw, step = shim(), short_raw(), mb.BayesDenoiser(n_particles=8)
    assert "self-check: passed" in backend.describe_gpu()
    cupy.launches.clear()
    step.fit_transform(raw)
    assert not cupy.launches
    monkeypatch.setattr(device, "FEWEST_OPERATIONS", 0)
    assert_same_on_cpu(step, raw, step.fit_transform(raw))
    assert step.backend_ == "cuda"
    kernels = "split_series", "filter_models", "filter_series", "smooth_paths"
    assert set(cupy.launches) == {(kernel, 3) for kernel in kernels}


def test_all_channels_and_trials_share_their_launches(trusted):
    step = mb.BayesDenoiser.published(backend="cuda", n_particles=8)
    assert_same_on_cpu(step, few_trials(), step.fit_transform(few_trials()))
    assert [n for kernel, n in trusted.launches if kernel == "filter_series"] == [3 * 4]
    assert trusted.launches[0] == ("filter_models", 3 * 6)  # the channels' first grids


@pytest.mark.parametrize("make", [short_raw, few_trials])
def test_a_device_that_fails_midway(trusted, monkeypatch, make):
    def synchronise():
        if len(trusted.launches) > 1:
            raise RuntimeError("cudaErrorLaunchTimeout")

    trusted.cuda.runtime.deviceSynchronize = synchronise
    monkeypatch.setattr(device, "FEWEST_OPERATIONS", 0)
    step, inst = mb.BayesDenoiser.published(n_particles=8), make()
    with pytest.warns(RuntimeWarning, match="GPU failed.*LaunchTimeout"):
        assert_same_on_cpu(step, inst, step.fit_transform(inst))
    assert step.backend_ == "cpu" and len(trusted.launches) == 2
    with pytest.raises(RuntimeError, match="LaunchTimeout"):
        step.set_params(backend="cuda").apply(inst)
    assert np.array_equal(inst.get_data(), make().get_data())


def test_an_error_in_one_gathered_series_ends_them_all(trusted):
    def one(index):
        for _ in range(3):
            device.run([unlike_jobs()["splitting"][0]])
            if index == 1:
                raise ValueError("the second series")

    with (
        device.running_on(device.Device(gpu=True)),
        pytest.raises(ValueError, match="second"),
    ):
        device.threaded(one, range(3), 1)


@pytest.mark.parametrize(
    "source", ["", "raise OSError('libcudart')", "import cupy_backends_gone"]
)
def test_a_broken_cupy_leaves_the_cpu(source, tmp_path, monkeypatch):
    (tmp_path / "cupy.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "cupy", None)  # so that it is restored
    del sys.modules["cupy"]
    step = mb.BayesDenoiser(n_particles=8)
    assert np.isfinite(step.fit_transform(short_raw()).get_data()).all()
    assert step.backend_ == "cpu"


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
    assert right in cuda.source()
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
