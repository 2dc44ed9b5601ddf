"""Labels on volume grids, morphs to fsaverage, and the MRI under the maps."""

import functools

import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans, rotation, translation
from nilearn.datasets import load_fsaverage, load_mni152_template
from numpy.testing import assert_allclose, assert_array_equal

import mne_bcgica as mb
from mne_bcgica.lcpw.anatomy import find_anatomy
from mne_bcgica.lcpw.spaces import surface_ras
from mne_bcgica.simulation import add_rhythms
from tests.lcpw.heads import CENTRE, small_scene, sphere_forward, template

HANDS = {"lh": [-38, -22, 56], "rh": [38, -22, 56]}  # MNI mm
SIDES = {"lh": "left", "rh": "right"}


@functools.cache
def mesh(name, hemi):
    return load_fsaverage("fsaverage5")[name].parts[SIDES[hemi]]


def hand_label(hemi, placed=True):
    white = mesh("white_matter", hemi).coordinates
    near = np.flatnonzero(np.linalg.norm(white - HANDS[hemi], axis=1) < 15)
    places = white[near] / 1e3 if placed else None
    return mne.Label(near, places, hemi=hemi, name=hemi, subject="fsaverage")


def fit_one_source(forward, source, clusters=None, **settings):
    info = mne.create_info(forward.ch_names, 64, "eeg")
    noise = np.random.default_rng(0).standard_normal((10, len(info.ch_names), 384))
    epochs = mne.EpochsArray(1e-6 * noise, info, tmin=-3)
    epochs, _ = add_rhythms(epochs, forward, [source], random_state=0)
    return mb.LCPW(forward, clusters, n_permutations=99, **settings).fit(epochs)


def test_labels_on_the_templates_grid():
    places, labels = surface_ras(template()), [hand_label(hemi) for hemi in HANDS]
    source = np.linalg.norm(places - HANDS["rh"], axis=1).argmin()
    step = fit_one_source(template(), source, labels)
    assert step.table_.set_index("cluster")["erd_peak"]["rh"] == source
    for cluster, label in zip(step.clusters_, labels, strict=True):
        apart = np.linalg.norm(places[cluster.sources, None] - 1e3 * label.pos, axis=-1)
        assert max(apart.min(axis=0).max(), apart.min(axis=1).max()) < 3**0.5 * 3

    (unplaced,) = mb.fmri_clusters(hand_label("rh", placed=False), template())
    assert_array_equal(unplaced.sources, step.clusters_[1].sources)
    labels[0].subject = "bert"
    with pytest.raises(ValueError, match="of subject 'bert'"):
        mb.fmri_clusters(labels, template())


def test_maps_are_drawn_on_the_template_with_outlines():
    source = np.linalg.norm(surface_ras(template()) - HANDS["rh"], axis=1).argmin()
    step = fit_one_source(template(), source, [hand_label("rh")])
    ax = next(ax for ax in step.plot(show=False).axes if ax.images)
    grey = ax.images[0].get_array()
    assert len(np.unique(grey.round(2))) > 50
    (outline,) = ax.collections
    assert outline.get_paths()[0].get_extents().contains(*HANDS["rh"][:2])


def test_a_surface_result_morphs_to_fsaverage(tmp_path):
    """The subject is fsaverage with its vertices numbered in another order."""
    files = ("white_matter", "white"), ("sphere", "sphere"), ("sphere", "sphere.reg")
    order = np.random.default_rng(0).permutation(10242)
    for subject, old in {"fsaverage": np.arange(10242), "s": order}.items():
        (folder := tmp_path / subject / "surf").mkdir(parents=True)
        for hemi in SIDES:
            for name, file in files:
                surface = mesh(name, hemi)
                points, faces = surface.coordinates[old], np.argsort(old)[surface.faces]
                mne.write_surface(folder / f"{hemi}.{file}", points, faces)
    src = mne.setup_source_space("s", "oct3", subjects_dir=tmp_path, add_dist=False)
    trans = mne.transforms.Transform(
        "mri", "head", translation(*CENTRE - [0, -0.02, 0.015])
    )
    forward = sphere_forward(small_scene()[0].info, src, trans)
    source = np.linalg.norm(surface_ras(forward) - HANDS["rh"], axis=1).argmin()
    erd = fit_one_source(forward, source).erd_
    every = 2 * [np.arange(10242)]
    morph = mne.compute_source_morph(
        erd, spacing=every, smooth="nearest", subjects_dir=tmp_path
    )
    morphed = morph.apply(erd)
    assert morphed.subject == "fsaverage"
    assert erd.data.argmax() == source
    assert_allclose(morphed.rh_data[order[erd.rh_vertno]], erd.rh_data)


@pytest.fixture(scope="module")
def subjects(tmp_path_factory):
    """Give MRIs of fsaverage and of a subject whose brain is turned and moved."""
    from nilearn.image import resample_img

    root = tmp_path_factory.mktemp("subjects")
    to_subject = translation(8, 12, -10) @ rotation(0, 0, 0.1)
    voxels = np.array(
        [[-4.0, 0, 0, 128], [0, 0, 4, -128], [0, -4, 0, 128], [0, 0, 0, 1]]
    )
    brain = load_mni152_template(resolution=1)
    for subject, move in {"fsaverage": np.eye(4), "s": to_subject}.items():
        moved = nibabel.Nifti1Image(np.asarray(brain.dataobj), move @ brain.affine)
        values = resample_img(moved, voxels, (64,) * 3, "nearest").get_fdata()
        (root / subject / "mri").mkdir(parents=True)
        for name in ("T1.mgz", "brain.mgz"):
            image = nibabel.MGHImage(values.astype(np.float32), voxels)
            nibabel.save(image, root / subject / "mri" / name)
    src = mne.setup_volume_source_space(
        "s", 10.0, "T1.mgz", sphere=(0.008, -0.006, 0.005, 0.085), subjects_dir=root
    )
    trans = mne.transforms.Transform(
        "mri", "head", translation(*CENTRE - [0.008, -0.006, 0.005])
    )
    return root, sphere_forward(small_scene()[0].info, src, trans), to_subject


def test_the_subjects_own_mri_is_found(subjects):
    root, forward, to_subject = subjects
    anatomy = find_anatomy(forward, root)
    assert anatomy.name == "the subject's MRI"
    places = surface_ras(template())
    expected = find_anatomy(template(), None).at(places)
    assert (
        np.corrcoef(anatomy.at(apply_trans(to_subject, places)), expected)[0, 1] > 0.9
    )


@pytest.mark.parametrize("head", ["subject", "template"])
def test_a_volume_result_morphs_to_fsaverage(subjects, head):
    pytest.importorskip("dipy")
    root, forward, to_subject = subjects
    if head == "template":
        forward, to_subject = template(), np.eye(4)
    in_mni = apply_trans(np.linalg.inv(to_subject), surface_ras(forward))
    source = np.linalg.norm(in_mni - HANDS["rh"], axis=1).argmin()
    morph = mne.compute_source_morph(
        forward["src"], subjects_dir=root, zooms=8, niter_affine=(20, 5), niter_sdr=(1,)
    )
    image = morph.apply(fit_one_source(forward, source).erd_, output="nifti1")
    voxel = np.unravel_index(image.get_fdata().argmax(), image.shape)[:3]
    assert_allclose(apply_trans(image.affine, voxel), in_mni[source], atol=6)
