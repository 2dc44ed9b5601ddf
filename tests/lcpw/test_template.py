"""The template head, and LCPW on it with real EEG."""

import functools
from unittest.mock import Mock

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans
from numpy.testing import assert_allclose

import mne_bcgica as mb
from mne_bcgica.lcpw import template as template_head
from mne_bcgica.lcpw.spaces import surface_ras
from tests.lcpw.heads import (
    cut,
    lcpw,
    motor_clusters,
    motor_scene,
    other_head,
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


def test_the_cache_spares_the_solving_and_survives_damage(tmp_path, monkeypatch):
    info = mne.create_info(["C3", "C4", "Fz", "Oz", "T7"], 100, "eeg")
    template_head._conductor()
    monkeypatch.setenv("MNE_BCGICA_CACHE", str(tmp_path))
    solve = Mock(wraps=template_head._solve)
    monkeypatch.setattr(template_head, "_solve", solve)
    first, again = (mb.template_forward(info, 40)["sol"]["data"] for _ in range(2))
    assert solve.call_count == 1
    assert_allclose(again, first)

    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:1000])
    assert_allclose(mb.template_forward(info, 40)["sol"]["data"], first)
    mne.rename_channels(info, {"T7": "T8"})
    assert not np.allclose(mb.template_forward(info, 40)["sol"]["data"], first)


def mean_error(find):
    """Give the mm by which a map misses two rhythms that another head made."""
    scene = {"forward": other_head(), "correlation": 0.999, "amplitude": 1e-7}
    scenes = (motor_scene(seed, **scene) for seed in range(10))
    return np.mean([peak_errors(2 * [find(x).erd_], sources) for x, sources in scenes])


@pytest.mark.filterwarnings("ignore:No ERD or ERS reaches")
def test_correlated_sources_in_real_eeg_and_a_wrong_head():
    assert mean_error(lcpw) < 5.5  # 4.8
    assert mean_error(functools.partial(lcpw, alpha=0)) > 15  # 18.7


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
