"""From a scan to an fMRI map, and from its clusters back to the EEG's source."""

import numpy as np

from tests.fmri.scans import (
    HAND,
    N_DUMMIES,
    bold,
    lcpw_error,
    peak,
    regressors,
    study,
    unrelated_bold,
    z_map,
)


def test_fmri_and_lcpw_find_the_rhythm():
    scan = study()
    image = bold(scan.power, scan.frames, np.random.default_rng(0))
    assert len(scan.gradient.volumes_) == image.shape[3] + N_DUMMIES
    z, threshold = z_map(image, regressors(scan, image))
    assert z.get_fdata().max() > threshold
    assert np.linalg.norm(peak(z) - HAND) <= 4  # one voxel
    error, p = lcpw_error(scan, z, threshold)
    assert error < 10
    assert p < 0.01

    # Had the dummies been taken for stored volumes, the finding would be lost.
    shifted = z_map(image, regressors(scan, image, n_dummies=0))[0]
    assert shifted.get_fdata().max() < threshold


def test_nothing_survives_if_the_image_follows_another_rhythm():
    image = unrelated_bold(study(), np.random.default_rng(1))
    z, threshold = z_map(image, regressors(study(), image))
    assert np.abs(z.get_fdata()).max() < threshold
