"""The template head, and LCPW on it with real EEG."""

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans
from numpy.testing import assert_allclose

import mne_bcgica as mb
from mne_bcgica.lcpw.spaces import surface_ras
from tests.lcpw.heads import (
    cut,
    lcmv_fall,
    motor_clusters,
    motor_scene,
    peak_errors,
    real_background,
    template,
)
from tests.recordings import motor_eeg


def electrodes(forward):
    return np.array([channel["loc"][:3] for channel in forward["info"]["chs"]])


def test_template_is_close_to_a_sphere_model():
    forward = template()
    info = mne.create_info(forward.ch_names, 160, "eeg").set_montage("colin27_1005")
    sources = np.concatenate([cluster.sources for cluster in motor_clusters()[:2]])
    points = {"rr": forward["source_rr"][sources], "nn": np.ones((len(sources), 3))}
    src = mne.setup_volume_source_space(pos=points)
    sphere = mne.make_sphere_model((0, 0.015, 0.045), 0.11)
    theirs = mne.make_forward_solution(info, None, src, sphere)["sol"]["data"]
    ours = forward["sol"]["data"].reshape(64, -1, 3)[:, sources].reshape(64, -1)
    ours, theirs = ours - ours.mean(axis=0), theirs - theirs.mean(axis=0)
    sizes = np.linalg.norm(ours, axis=0), np.linalg.norm(theirs, axis=0)
    assert np.min((ours * theirs).sum(axis=0) / sizes[0] / sizes[1]) > 0.9
    assert 0.5 < np.median(sizes[0] / sizes[1]) < 2


def test_caps_are_placed_on_the_scalp():
    names = template().ch_names
    expected = electrodes(template())
    info = mne.create_info([*names, "ECG", "X9"], 160, "eeg")
    with pytest.warns(RuntimeWarning, match="want of a position: X9"):
        assert mb.template_forward(info, 30).ch_names == names
    info = mne.create_info(names, 160, "eeg").set_montage("spherical_1005")
    assert_allclose(electrodes(mb.template_forward(info, 30)), expected)

    child = mne.channels.make_dig_montage(
        dict(zip(names, 0.8 * expected, strict=True)), coord_frame="head"
    )
    info.set_montage(child, verbose="error")
    fitted = electrodes(mb.template_forward(info, 30))
    assert np.linalg.norm(fitted - expected, axis=1).mean() < 0.006
    assert_allclose(info["chs"][0]["loc"][:3], 0.8 * expected[0])


@pytest.mark.parametrize(
    ("names", "kind", "pos", "message"),
    [
        (["a", "b", "c", "d"], "eeg", 6, "set_montage"),
        (["a", "b", "c", "d"], "mag", 6, "is for EEG"),
        (["C3", "C4", "Fz", "Oz", "T7"], "eeg", 0.006, "in mm"),
    ],
)
def test_bad_template_input(names, kind, pos, message):
    with pytest.raises(ValueError, match=message):
        mb.template_forward(mne.create_info(names, 100, kind), pos)


def test_result_becomes_an_mni_image_and_is_saved(tmp_path):
    step = mb.LCPW(template(), motor_clusters()[:2]).fit(motor_scene(0)[0])
    step.save(tmp_path / "lcpw.h5")
    read = mb.read_transformer(tmp_path / "lcpw.h5")
    assert read.clusters[0].name == motor_clusters()[0].name
    image = read.erd_.as_volume(read.forward["src"])
    voxel = np.unravel_index(image.get_fdata().argmax(), image.shape)[:3]
    peak = surface_ras(template())[step.erd_.data.argmax()]
    assert_allclose(apply_trans(image.affine, voxel), peak, atol=1e-3)


@pytest.mark.filterwarnings("ignore:No ERD or ERS reaches")
def test_correlated_sources_in_real_eeg():
    clusters = motor_clusters()[:2]
    errors = {"lcpw": [], "plain": [], "lcmv": [], "looser": []}
    for seed in range(8):
        epochs, sources = motor_scene(seed, correlation=0.999, amplitude=1e-7)
        for name, found in {
            "lcpw": mb.LCPW(template(), clusters).fit(epochs).erd_,
            "plain": mb.LCPW(template()).fit(epochs).erd_,
            "lcmv": lcmv_fall(epochs, template()),
        }.items():
            errors[name].append(peak_errors([found, found], sources))
        epochs, sources = motor_scene(seed, correlation=0.95, amplitude=1e-7)
        found = mb.LCPW(template(), clusters).fit(epochs).erd_
        errors["looser"].append(peak_errors([found, found], sources))
    mean = {name: np.mean(values) for name, values in errors.items()}
    assert mean["lcpw"] <= 7, mean
    assert mean["lcpw"] < min(mean["plain"], mean["lcmv"]) / 2, mean
    assert mean["looser"] <= 3, mean


@pytest.mark.filterwarnings("ignore:No ERD or ERS reaches")
def test_null_control_on_real_rest():
    halves = cut(motor_eeg(1), 1.5).get_data()
    step = mb.LCPW(template(), motor_clusters()[:2], (0, None), (None, 0), reg=1e-3)
    rng = np.random.default_rng(0)
    p_values = []
    for _ in range(50):
        data = np.concatenate(np.split(rng.permutation(halves), 2), axis=-1)
        step.fit(mne.EpochsArray(data, real_background().info, tmin=-1.5))
        p_values.append(step.table_[["erd_p", "ers_p"]])
    assert 0.01 <= np.mean(np.array(p_values) < 0.05) <= 0.1
