"""NModeSVD against tensorly and tensors of known rank."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_bcgica as mb
from mne_bcgica.simulation import simulate_eeg
from tests.recordings import motor_eeg


def low_rank(shape, ranks, noise):
    rng = np.random.default_rng(0)
    factors = [
        np.linalg.qr(rng.standard_normal(size))[0]
        for size in zip(shape, ranks, strict=True)
    ]
    core = rng.standard_normal(ranks)
    clean = np.einsum("abc,ia,jb,kc->ijk", core, *factors, optimize=True)
    return clean, clean + noise * clean.std() * rng.standard_normal(shape)


def joined(tensor):
    return tensor.transpose(0, 2, 1).reshape(len(tensor), -1)


def as_raw(tensor):
    info = mne.create_info(len(tensor), tensor.shape[1], "eeg")
    return mne.io.RawArray(joined(tensor), info)


def test_agrees_with_tensorly_on_the_papers_shape():
    tensorly = pytest.importorskip("tensorly")
    raw = simulate_eeg(89, 2048, ["P3", "P4"], random_state=0)
    tensor = raw.get_data().reshape(2, 89, 2048).transpose(0, 2, 1)
    peer = tensorly.decomposition.tucker(tensor, (1, 10, 10), tol=1e-10)
    expected = joined(tensorly.tucker_to_tensor(peer))
    step = mb.NModeSVD(keep="low_rank")
    ours = step.fit_transform(raw).get_data()
    assert [factor.shape for factor in step.factors_] == [(2, 1), (2048, 10), (89, 10)]
    assert np.linalg.norm(ours - expected) < 1e-3 * np.linalg.norm(expected)
    model = joined(tensorly.tucker_to_tensor((step.core_, step.factors_)))
    assert np.linalg.norm(ours - model) < 1e-3 * np.linalg.norm(model)


@pytest.mark.parametrize(
    ("shape", "ranks"), [((8, 100, 40), (3, 5, 4)), ((2, 200, 30), (2, 4, 6))]
)
@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_auto_finds_the_ranks(shape, ranks, noise):
    clean, noisy = low_rank(shape, ranks, noise)
    step = mb.NModeSVD("auto", keep="low_rank")
    error = step.fit_transform(as_raw(noisy)).get_data() - joined(clean)
    assert step.ranks_ == ranks
    assert error.std() <= (0.4 * noise + 1e-9) * clean.std()


def test_white_noise_is_left_in_the_residual():
    raw = as_raw(np.random.default_rng(0).standard_normal((4, 100, 50)))
    step = mb.NModeSVD("auto").fit(raw)
    assert step.ranks_ == (1, 1, 1)
    assert step.explained_ < 0.03


@pytest.mark.parametrize("trials", [False, True])
def test_taking_the_brain_warns(trials):
    inst = motor_eeg(11).filter(1, None)
    if trials:
        inst = mne.make_fixed_length_epochs(inst, 1, preload=True)
    with pytest.warns(RuntimeWarning, match="removed 4.% of the power"):
        mb.NModeSVD().fit_transform(inst)


@pytest.mark.filterwarnings("error")
def test_taking_a_few_large_events_does_not_warn():
    tensor = np.random.default_rng(0).standard_normal((8, 100, 60))
    tensor[:, :, :10] += 30 * np.random.default_rng(1).standard_normal((100, 10))
    assert mb.NModeSVD().fit_transform(as_raw(tensor)).get_data().std() < 1


@pytest.mark.parametrize("names", [["Cz", "Pz"], None])
def test_parts_add_up_at_any_length(names):
    raw = simulate_eeg(20.37, 100, names, random_state=0)
    raw.info["bads"] = ["Cz"]
    step = mb.NModeSVD().fit(raw)
    low, rest = (part.get_data() for part in step.decompose(raw).values())
    assert_allclose(low + rest, raw.get_data(), atol=1e-18)
    assert_array_equal(rest, step.transform(raw).get_data())
    assert low[:, -30:].any()
    assert not low[raw.ch_names.index("Cz")].any()


def test_bad_spans_are_not_fitted():
    raw = simulate_eeg(20, 100, random_state=0)
    raw.set_annotations(mne.Annotations(3.5, 1, "BAD"))
    expected = mb.NModeSVD().fit(raw)
    raw[:, 350:450] = 1.0
    assert_array_equal(mb.NModeSVD().fit(raw).core_, expected.core_)
    assert len(expected.factors_[2]) == 18


def test_short_data_lower_the_ranks_and_warn():
    with pytest.warns(RuntimeWarning, match="nothing in time"):
        step = mb.NModeSVD().fit(simulate_eeg(0.7, 100, random_state=0))
    assert step.ranks_ == (1, 1, 1)


@pytest.mark.parametrize(
    "settings", [{"ranks": (1, 2)}, {"ranks": "all"}, {"keep": "eeg"}, {"segment": 0}]
)
def test_bad_settings(settings):
    with pytest.raises(ValueError, match=f"{next(iter(settings))} must be"):
        mb.NModeSVD(**settings).fit(simulate_eeg(5))
