"""The sources of cortical labels, on surfaces and on volume grids."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import mne
import numpy as np
from scipy.spatial import KDTree

from . import spaces

_CORTEX = 3.0  # mm; its thickness, within which a fine grid's sources count too


def label_sources(
    labels: Sequence[Any], forward: mne.Forward, subjects_dir: Any
) -> list[np.ndarray]:
    """Give each label's indices into a forward model's sources."""
    on_surface = forward["src"].kind in ("surface", "mixed")
    for label in labels:
        _check_subject(label, spaces.subject_of(forward), on_surface)
    if on_surface:
        found = [_on_surface(label, forward["src"]) for label in labels]
    else:
        points = [_positions(label, forward, subjects_dir) for label in labels]
        found = _on_grid(points, spaces.surface_ras(forward))
    for label, sources in zip(labels, found, strict=True):
        if not len(sources):
            raise ValueError(
                f"The label {label.name or 'label'!r} holds no source. Use a larger "
                "label or a finer source space."
            )
    return found


def _check_subject(label: Any, subject: str | None, on_surface: bool) -> None:
    both = {subject, label.subject}
    one_brain = not on_surface and both <= set(spaces.FSAVERAGES)
    if all(both) and len(both) > 1 and not one_brain:
        raise ValueError(
            f"The label {label.name or 'label'!r} is of subject {label.subject!r}, but "
            f"the forward model is of {subject!r}. Morph it with label.morph first."
        )


def _halves(label: Any) -> list[mne.Label]:
    return [label] if isinstance(label, mne.Label) else [label.lh, label.rh]


def _on_surface(label: Any, src: mne.SourceSpaces) -> np.ndarray:
    found = []
    for half in _halves(label):
        right = half.hemi == "rh"
        used = np.flatnonzero(np.isin(src[int(right)]["vertno"], half.vertices))
        found.append(used + right * len(src[0]["vertno"]))
    return np.concatenate(found)


def _on_grid(points: Sequence[np.ndarray], places: np.ndarray) -> list[np.ndarray]:
    """Give each label the sources whose cells it passes through.

    A source that several labels pass goes to the nearest. It stays in both only if
    they share that vertex.
    """
    tree, spacing = KDTree(places), spaces.grid_spacing(places)
    distances = np.full((len(points), len(places)), np.inf)
    for row, vertices in zip(distances, points, strict=True):
        if len(vertices):
            apart = KDTree(vertices).query(
                places, distance_upper_bound=spacing + _CORTEX
            )[0]
            gaps, cells = tree.query(vertices)
            passed = np.union1d(
                cells[gaps <= spacing], np.flatnonzero(apart <= _CORTEX)
            )
            row[passed] = apart[passed]
    nearest = distances.min(axis=0)
    return [np.flatnonzero(np.isfinite(row) & (row == nearest)) for row in distances]


def _positions(label: Any, forward: mne.Forward, subjects_dir: Any) -> np.ndarray:
    """Give a label's vertices in surface RAS, in mm."""
    subject = label.subject or spaces.subject_of(forward)
    return np.vstack(
        [
            1e3 * half.pos
            if half.pos.any() or not len(half.vertices)
            else _from_white_surface(half, subject, subjects_dir)
            for half in _halves(label)
        ]
    )


def _from_white_surface(
    label: mne.Label, subject: str | None, subjects_dir: Any
) -> np.ndarray:
    """Place a label that was morphed, or made from vertex numbers alone."""
    folder = spaces.subject_folder(subject, subjects_dir)
    if folder and (path := folder / "surf" / f"{label.hemi}.white").is_file():
        return mne.read_surface(path, verbose="error")[0][label.vertices]
    if subject in spaces.FSAVERAGES:
        with suppress(ImportError):
            from nilearn.datasets import load_fsaverage

            side = "left" if label.hemi == "lh" else "right"
            white = load_fsaverage("fsaverage5")["white_matter"].parts[side].coordinates
            if len(known := label.vertices[label.vertices < len(white)]):
                return white[known]
    raise ValueError(
        f"The label {label.name or 'label'!r} carries no positions, so on a volume "
        f"grid it needs surf/{label.hemi}.white of its subject ({subject!r}). Pass "
        "subjects_dir."
    )
