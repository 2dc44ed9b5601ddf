"""From images to sources: orientations, formats and coordinate systems."""

import functools

import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans, rotation, translation
from nibabel.orientations import axcodes2ornt, io_orientation, ornt_transform
from nilearn.datasets import load_mni152_gm_template, load_sample_motor_activation_image
from numpy.testing import assert_allclose, assert_array_equal

import mne_bcgica as mb
from mne_bcgica.lcpw.spaces import surface_ras
from tests.lcpw.heads import (
    CENTRE,
    motor_clusters,
    small_scene,
    sphere_forward,
    template,
)

# A subject whose four coordinate systems all differ by centimetres.
MRI_TO_HEAD = translation(0.004, 0.02, 0.04) @ rotation(0.2, 0, 0.1)
MRI_TO_SCANNER = translation(15, -20, 25)
SCANNER_TO_MNI = translation(-30, 5, -10) @ rotation(-0.1, 0.1, 0)


@functools.cache
def motor_map():
    return nibabel.load(load_sample_motor_activation_image())


def assert_same(clusters, expected):
    assert [c.name for c in clusters] == [c.name for c in expected]
    for cluster, other in zip(clusters, expected, strict=True):
        assert_array_equal(cluster.sources, other.sources)


def blobs(centres, heights, code=2, radius=9):
    """Balls on a grid that runs from right to left, and is no usual MNI grid."""
    affine = translation(110, -110, -110) @ np.diag([-3.0, 3, 3, 1])
    places = apply_trans(affine, np.indices((74,) * 3).reshape(3, -1).T)
    inside = np.linalg.norm(places[:, None] - np.array(centres), axis=-1) < radius
    image = nibabel.Nifti1Image(
        (inside @ np.float32(heights)).reshape(74, 74, 74), None
    )
    image.set_sform(affine, code)
    return image


def test_real_motor_map_gives_both_hand_areas():
    right, left = motor_clusters()[:2]
    assert (right.sign, left.sign) == (1, -1)
    for cluster, expected in ((right, (37, -25, 57)), (left, (-36, -25, 56))):
        in_head = template()["source_rr"][cluster.sources].mean(axis=0)
        assert np.sign(in_head[0]) == np.sign(expected[0])
        assert np.linalg.norm(cluster.center - expected) < 5
    sizes = [len(cluster.sources) for cluster in motor_clusters()]
    assert sizes == sorted(sizes, reverse=True)


@pytest.mark.parametrize(
    ("codes", "name"), [("RAS", "a.nii"), ("PIL", "a.nii.gz"), ("SRP", "a.img")]
)
def test_storage_does_not_matter(codes, name, tmp_path):
    turn = ornt_transform(io_orientation(motor_map().affine), axcodes2ornt(codes))
    image = motor_map().as_reoriented(turn)
    values = np.where(image.get_fdata() == 0, np.nan, image.get_fdata())
    nibabel.save(nibabel.Nifti1Image(values[..., None], image.affine), tmp_path / name)
    assert_same(mb.fmri_clusters(tmp_path / name, template(), 5), motor_clusters())


def test_least_size_and_grey_matter():
    large = mb.fmri_clusters(motor_map(), template(), 5, min_size=8000)
    assert_same(large, motor_clusters()[:2])
    grey = load_mni152_gm_template()
    masked = mb.fmri_clusters(motor_map(), template(), 5, mask=grey)[0].sources
    whole = motor_clusters()[0].sources
    voxels = apply_trans(np.linalg.inv(grey.affine), surface_ras(template())[whole])
    values = grey.get_fdata()[tuple(voxels.round().astype(int).T)]
    assert_array_equal(masked, whole[values > 0.5])
    assert 0 < len(masked) < len(whole)


def test_masks_atlases_and_signs():
    touching, apart = [(30, 0, 40), (48, 0, 40)], [(30, 0, 40), (-30, 0, 40)]
    find = functools.partial(mb.fmri_clusters, forward=template())
    assert len(find(blobs(apart, [1, 1]))) == 2
    assert len(find(blobs(touching, [1, 1]))) == 1
    assert {c.sign for c in find(blobs(touching, [6, -6]), threshold=3)} == {1, -1}
    for threshold in (None, 0.5):
        atlas = find(blobs(touching, [3, 7]), threshold=threshold)
        assert {c.name: c.center[0] > 39 for c in atlas} == {
            "region 3": False,
            "region 7": True,
        }


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    """A FreeSurfer folder, and forward models with and without the MRI's geometry."""
    root = tmp_path_factory.mktemp("subjects")
    (root / "s" / "mri" / "transforms").mkdir(parents=True)
    voxels = [[-4, 0, 0, 128], [0, 0, 4, -128], [0, -4, 0, 128], [0, 0, 0, 1]]
    scan = nibabel.MGHImage(np.zeros((64,) * 3, np.uint8), MRI_TO_SCANNER @ voxels)
    nibabel.save(scan, root / "s" / "mri" / "T1.mgz")
    rows = "\n".join(" ".join(map(str, row)) for row in SCANNER_TO_MNI[:3])
    (root / "s" / "mri" / "transforms" / "talairach.xfm").write_text(
        f"MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n{rows};\n"
    )
    middle = apply_trans(np.linalg.inv(MRI_TO_HEAD), CENTRE)
    grid = mne.setup_volume_source_space(
        "s", 14.0, sphere=(*middle, 0.075), subjects_dir=root, add_interpolator=False
    )
    points = {key: grid[0][key][grid[0]["vertno"]] for key in ("rr", "nn")}
    trans = mne.transforms.Transform("mri", "head", MRI_TO_HEAD)
    forwards = [
        sphere_forward(small_scene()[0].info, src, trans)
        for src in (grid, mne.setup_volume_source_space("s", points))
    ]
    places = apply_trans(np.linalg.inv(MRI_TO_HEAD), forwards[0]["source_rr"])
    return root, forwards, 1e3 * places


@pytest.mark.parametrize("model", [0, 1])
@pytest.mark.parametrize(
    ("space", "code", "affine"),
    [
        ("surface", 2, np.eye(4)),
        ("scanner", 2, MRI_TO_SCANNER),
        ("auto", 1, MRI_TO_SCANNER),
        ("mni", 2, SCANNER_TO_MNI @ MRI_TO_SCANNER),
        ("auto", 4, SCANNER_TO_MNI @ MRI_TO_SCANNER),
    ],
)
def test_coordinate_systems(subject, model, space, code, affine):
    root, forwards, places = subject
    source = np.linalg.norm(places - [42, 14, 28], axis=1).argmin()
    centre = apply_trans(affine, places[source])
    image = blobs([centre], [5.5], code, radius=5)
    (found,) = mb.fmri_clusters(
        image, forwards[model], 3, space=space, subjects_dir=root
    )
    assert_array_equal(found.sources, [source])
    assert_allclose(found.center, centre, atol=1e-3)


def test_doubts_about_the_space_are_voiced(subject):
    root, (forward, _), _ = subject
    find = functools.partial(mb.fmri_clusters, threshold=5, subjects_dir=root)
    assert_same(find(motor_map(), forward), find(motor_map(), forward, space="mni"))
    with pytest.warns(RuntimeWarning, match="does not say whether"):
        find(blobs([(30, 0, 40)], [6], radius=15), forward)
    with pytest.warns(RuntimeWarning, match="header says scanner"):
        find(blobs([(30, 0, 40)], [6], code=1), template())
    with pytest.warns(RuntimeWarning, match="names no subject"):
        find(motor_map(), small_scene()[1])
    with pytest.raises(ValueError, match=r"talairach\.xfm"):
        find(motor_map(), forward, subjects_dir=root / "s")


def test_bad_images(tmp_path):
    values, affine = motor_map().get_fdata(), motor_map().affine
    nibabel.save(nibabel.AnalyzeImage(values, affine), tmp_path / "old.img")
    nibabel.save(nibabel.Nifti1Image(values, None), tmp_path / "bare.nii")
    (tmp_path / "text.nii").write_text("not an image")
    away = nibabel.Nifti1Image(values, translation(400, 0, 0) @ affine)
    series = nibabel.Nifti1Image(np.stack([values, values], axis=-1), affine)
    empty = nibabel.Nifti1Image(np.full_like(values, np.nan), affine)
    for image, settings, message in [
        (away, {}, "miss the head.*Check"),
        (motor_map(), {"threshold": 50}, "leaves nothing.*7.94.*Lower"),
        (motor_map(), {"threshold": None}, "Give a threshold"),
        (motor_map(), {"threshold": -3}, "0 or more"),
        (motor_map(), {"min_size": 1e6}, "Lower min_size"),
        (motor_map(), {"mask": away}, "mask leaves no source"),
        (motor_map(), {"space": "head"}, "space must"),
        (blobs([(32, 1, 40)], [6], radius=1), {}, "hold no source"),
        (series, {}, "one volume"),
        (empty, {}, "only zeros and NaN"),
        (tmp_path / "old.img", {}, "which side is left"),
        (tmp_path / "bare.nii", {}, "which side is left"),
        (tmp_path / "text.nii", {}, "not an image"),
        (tmp_path / "none.nii", {}, "does not exist"),
        (values, {}, "got ndarray"),
    ]:
        with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
            mb.fmri_clusters(image, template(), **{"threshold": 5} | settings)
