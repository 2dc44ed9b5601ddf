"""The MRI that maps are drawn on."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy import ndimage

from . import spaces


@dataclass
class Anatomy:
    """An MRI, and what the caption calls it."""

    values: np.ndarray
    affine: np.ndarray  # from its voxels to surface RAS, in mm
    name: str

    def at(self, places: np.ndarray) -> np.ndarray:
        """Give the intensity at places of shape (..., 3)."""
        voxels = apply_trans(np.linalg.inv(self.affine), places.reshape(-1, 3))
        found = ndimage.map_coordinates(self.values, voxels.T, float, order=1)
        return found.reshape(places.shape[:-1])


def find_anatomy(forward: mne.Forward, subjects_dir: Any) -> Anatomy | None:
    """Give the subject's MRI or, for fsaverage, nilearn's template, if there is one."""
    import nibabel

    folder = spaces.subject_folder(spaces.subject_of(forward), subjects_dir)
    paths = [folder / "mri" / name for name in ("T1.mgz", "orig.mgz")] if folder else []
    # A volume source space remembers the MRI that it was laid on.
    made_on = (space.get("mri_volume_name") for space in forward["src"])
    paths += [Path(name) for name in made_on if name and Path(name).is_absolute()]
    for path in filter(Path.is_file, paths):
        image = nibabel.MGHImage.from_image(nibabel.load(path))
        values = np.asarray(image.dataobj).reshape(image.shape[:3])
        return Anatomy(values, image.header.get_vox2ras_tkr(), "the subject's MRI")
    try:
        return _template() if spaces.is_fsaverage(forward) else None
    except ImportError:
        return None


@functools.cache
def _template() -> Anatomy:
    from nilearn.datasets import load_mni152_template

    image = load_mni152_template(resolution=1)
    return Anatomy(np.asarray(image.dataobj), image.affine, "the MNI152 template")
