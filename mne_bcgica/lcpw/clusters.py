"""From fMRI maps, masks, atlases and labels to sets of a forward model's sources."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans
from mne.utils import logger
from scipy import ndimage
from scipy.spatial import KDTree

from ..core.log import Verbose, log_level, warn
from ..core.store import record
from . import images, spaces
from .labels import label_sources

_LABELS = (mne.Label, mne.BiHemiLabel)
_NEIGHBOURS = ndimage.generate_binary_structure(3, 2)  # faces and edges, as in SPM
_FAR = 20.0  # mm from every source: such a voxel is outside the modelled brain
_MOST_PROBES = 2000  # voxels that are enough to tell where a map lies


@record("cluster")
@dataclass(eq=False, repr=False)
class Cluster:
    """A set of a forward model's sources, as :func:`fmri_clusters` finds them.

    Parameters
    ----------
    sources : ndarray of int
        Indices into the forward model's sources.
    name : str
        What tables and figures call it.
    sign : int
        1 where the map is above the threshold, and -1 where it is below minus that.
    center : ndarray, shape (3,) | None
        The mean place of the sources in mm, before any mask: in the map's
        coordinates, or for a label in surface RAS.
    n_total : int | None
        How many sources the forward model has, so that use with another is noticed.
    """

    sources: np.ndarray
    name: str = "cluster"
    sign: int = 1
    center: np.ndarray | None = None
    n_total: int | None = None

    def __repr__(self) -> str:
        return f"<Cluster | {self.name}, {len(self.sources)} sources>"


def fmri_clusters(
    image: Any,
    forward: mne.Forward,
    threshold: float | None = None,
    *,
    min_size: float = 0.0,
    mask: Any = None,
    space: str = "auto",
    subjects_dir: Any = None,
    verbose: Verbose = None,
) -> list[Cluster]:
    """Find the clusters of an fMRI map among the sources of a forward model.

    Parameters
    ----------
    image : path-like | nibabel image | mne.Label | list of mne.Label
        A statistical map, a mask or an integer atlas: one volume, stored in any
        orientation, with NaN or 0 outside the brain. Labels give a cluster each, on
        surfaces and on volume grids.
    forward : mne.Forward
        The model whose sources are wanted.
    threshold : float | None
        Touching voxels above ``threshold`` make a positive cluster, and those below
        ``-threshold`` a negative one. For a mask or an atlas give ``None``, or a
        number under 1: each piece of a mask, or number of an atlas, is a cluster.
    min_size : float
        The least volume of a cluster's voxels, in mm³.
    mask : path-like | nibabel image | None
        A grey-matter mask or probability map, in the same space as ``image`` but on
        any grid. Sources where it is under half of its largest value are left out.
    space : "auto" | "mni" | "scanner" | "surface"
        The map's coordinates: MNI, the scanner RAS of the subject's anatomical MRI
        (a map that is coregistered to it), or FreeSurfer's surface RAS. ``"auto"``
        goes by the header and the grid, and warns if they leave a doubt.
    subjects_dir : path-like | None
        FreeSurfer's folder of subjects. It is needed for MNI maps unless the
        subject is fsaverage, for scanner coordinates on surface source spaces, and to
        put labels that carry no positions on a volume grid.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    list of Cluster
        The clusters that hold a source, the one with the most sources first.
    """
    spaces.check_forward(forward)
    if not isinstance(min_size, Real) or not float(min_size) >= 0:
        raise ValueError(f"min_size must be 0 or more, in mm³; got {min_size!r}.")
    labels = list(image) if isinstance(image, list | tuple) else [image]
    with log_level(verbose):
        if labels and all(isinstance(label, _LABELS) for label in labels):
            clusters = _from_labels(labels, forward, subjects_dir)
            if mask is not None:
                mask = images.read_image(mask, "mask")
                places = images.source_places(mask, forward, space, subjects_dir)
        else:
            image = images.read_image(image, "map")
            places = images.source_places(image, forward, space, subjects_dir)
            clusters = _from_image(image, places, threshold, min_size)
        if mask is not None:
            clusters = _within(clusters, images.read_image(mask, "mask"), places)
        clusters.sort(key=lambda cluster: -len(cluster.sources))
        logger.info(f"Found {len(clusters)} cluster(s), the largest {clusters[0]}")
    return clusters


def _from_image(
    image: Any, places: np.ndarray, threshold: float | None, min_size: float
) -> list[Cluster]:
    values, affine = images.canonical(image)
    regions, names = _regions(values, threshold)
    _check_overlap(regions, affine, places)
    volumes = np.bincount(regions.ravel()) * abs(np.linalg.det(affine))
    if volumes[1:].max() < min_size:
        raise ValueError(
            f"No cluster reaches min_size={min_size:g} mm³: the largest has "
            f"{volumes[1:].max():.0f} mm³. Lower min_size or the threshold."
        )
    region_of = images.sample(regions, affine, places)
    value_of = images.sample(values, affine, places)
    clusters = []
    for region in np.unique(region_of[region_of > 0]):
        if volumes[region] >= min_size:
            sources = np.flatnonzero(region_of == region)
            sign, center = int(np.sign(value_of[sources[0]])), places[sources].mean(0)
            where = ", ".join(str(round(x)) for x in center.round(3))
            kind = "positive" if sign > 0 else "negative"
            name = names.get(region, f"{kind} ({where})")
            clusters.append(Cluster(sources, name, sign, center, len(places)))
    if not clusters:
        raise ValueError(
            "The clusters hold no source: they fall between the sources or beside "
            "them. Lower the threshold, or use a finer source space."
        )
    return clusters


def _regions(
    values: np.ndarray, threshold: float | None
) -> tuple[np.ndarray, dict[int, str]]:
    """Give each voxel's region, numbered from 1, and the names of an atlas's."""
    if not values.any():
        raise ValueError("The map holds only zeros and NaN. Check the file.")
    # A scale factor in the header leaves an atlas's numbers slightly off.
    whole = np.allclose(values, values.round(), rtol=0, atol=1e-2) and (
        np.abs(values).max() > 0.5
    )
    if threshold is None:
        if not whole:
            raise ValueError(
                "The image is a statistical map, not a mask or an atlas of whole "
                "numbers. Give a threshold."
            )
        threshold = 0.5
    if not isinstance(threshold, Real) or not float(threshold) >= 0:
        raise ValueError(
            f"threshold must be a number, 0 or more; got {threshold!r}. Negative "
            "clusters are found too, below -threshold."
        )
    if whole and threshold < 1 and values.min() > -0.5:
        numbers = np.union1d([0], values.round())
        if len(numbers) > 2:
            names = {i: f"region {number:.0f}" for i, number in enumerate(numbers)}
            return np.searchsorted(numbers, values.round()), names
    positive, n_positive = ndimage.label(values > threshold, _NEIGHBOURS)
    negative, n_negative = ndimage.label(values < -threshold, _NEIGHBOURS)
    if not n_positive + n_negative:
        raise ValueError(
            f"The threshold {threshold:g} leaves nothing: the map runs from "
            f"{values.min():.3g} to {values.max():.3g}. Lower the threshold."
        )
    return np.where(negative, negative + n_positive, positive), {}


def _check_overlap(regions: np.ndarray, affine: np.ndarray, places: np.ndarray) -> None:
    voxels = np.argwhere(regions)
    points = apply_trans(affine, voxels[:: 1 + len(voxels) // _MOST_PROBES])
    far = (KDTree(places).query(points)[0] > _FAR).mean()
    cure = (
        f"Their middle is at {points.mean(axis=0).round()} mm, and that of the sources "
        f"at {places.mean(axis=0).round()} mm. Check the map's affine, its "
        "registration and the space argument."
    )
    if far == 1:
        raise ValueError(f"The map's clusters miss the head. {cure}")
    if far > 0.5:
        warn(f"{far:.0%} of the clusters' voxels are far from every source. {cure}")


def _within(clusters: list[Cluster], mask: Any, places: np.ndarray) -> list[Cluster]:
    values, affine = images.canonical(mask)
    grey = images.sample(values > values.max() / 2, affine, places)
    for cluster in clusters:
        cluster.sources = cluster.sources[grey[cluster.sources]]
    if not (kept := [cluster for cluster in clusters if len(cluster.sources)]):
        raise ValueError(
            "The mask leaves no source in any cluster. Check that it is in the same "
            "space as the map, or leave it out."
        )
    return kept


def _from_labels(
    labels: list[Any], forward: mne.Forward, subjects_dir: Any
) -> list[Cluster]:
    places = spaces.surface_ras(forward)
    return [
        Cluster(sources, label.name or "label", 1, places[sources].mean(0), len(places))
        for label, sources in zip(
            labels, label_sources(labels, forward, subjects_dir), strict=True
        )
    ]


def as_clusters(
    clusters: Any, forward: mne.Forward, subjects_dir: Any = None
) -> list[Cluster]:
    """Turn clusters, labels and index arrays into checked, disjoint clusters."""
    if isinstance(clusters, (Cluster, *_LABELS)) or (
        isinstance(clusters, np.ndarray) and clusters.ndim == 1
    ):
        clusters = [clusters]
    if not isinstance(clusters, list | tuple | np.ndarray):
        raise TypeError(
            "clusters must be a list of clusters, labels or index arrays, but got "
            f"{type(clusters).__name__}. Pass a map through fmri_clusters first."
        )
    if not len(clusters):
        raise ValueError("clusters is empty. Pass None to scan the whole brain.")
    labels = [item for item in clusters if isinstance(item, _LABELS)]
    placed = iter(_from_labels(labels, forward, subjects_dir) if labels else [])
    checked = [
        next(placed) if isinstance(item, _LABELS) else _as_cluster(item, i + 1, forward)
        for i, item in enumerate(clusters)
    ]
    owner = np.full(forward["nsource"], -1)
    for index, cluster in enumerate(checked):
        if (other := owner[cluster.sources].max()) >= 0:
            raise ValueError(
                f"The clusters {checked[other].name!r} and {cluster.name!r} overlap in "
                f"{(owner[cluster.sources] == other).sum()} source(s), which cannot be "
                "both passed and nulled. Merge them, or give each source to one."
            )
        owner[cluster.sources] = index
        if any(cluster.name == earlier.name for earlier in checked[:index]):
            cluster.name += f" ({index + 1})"
    return checked


def _as_cluster(item: Any, number: int, forward: mne.Forward) -> Cluster:
    if not isinstance(item, Cluster):
        item = Cluster(item, f"cluster {number}")
    sources, total = np.asarray(item.sources), forward["nsource"]
    if sources.dtype == bool and sources.shape == (total,):
        sources = np.flatnonzero(sources)
    if not sources.size:
        raise ValueError(f"{item.name!r} holds no source. Leave it out.")
    if sources.ndim != 1 or sources.dtype.kind not in "iu":
        raise TypeError(
            f"{item.name!r} must be a Cluster, an mne.Label or a 1-D array of source "
            "indices. Give a list with one of these for each cluster."
        )
    if item.n_total not in (None, total):
        raise ValueError(
            f"{item.name!r} was found on a forward model with {item.n_total} sources, "
            f"but this one has {total}. Call fmri_clusters with this forward model."
        )
    if sources.min() < 0 or sources.max() >= total:
        raise ValueError(
            f"{item.name!r} has indices outside 0 to {total - 1}. They must count the "
            "forward model's sources, not the vertices of its source space."
        )
    return Cluster(np.unique(sources), item.name, item.sign, item.center, total)
