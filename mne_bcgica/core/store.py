"""The saved-file format: a JSON tree and its arrays in HDF5, never a pickle."""

from __future__ import annotations  # naming the ICA class would import it

import dataclasses
import hashlib
import json
import os
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import mne
import numpy as np

from .migration import upgrade_record
from .mne_versions import info_from_json, info_to_json

FORMAT = "mne-bcgica transformer"
FORMAT_VERSION = 2

C = TypeVar("C", bound=type)
# By a record's name: its class, and the attribute behind each field that is saved.
_RECORDS: dict[str, tuple[type, dict[str, str]]] = {}
_ESTIMATES = (
    "SourceEstimate",
    "VolSourceEstimate",
    "MixedSourceEstimate",
    "VectorSourceEstimate",
    "VolVectorSourceEstimate",
    "MixedVectorSourceEstimate",
)
_LABEL_FIELDS = ("vertices", "pos", "values", "hemi", "comment", "name", "subject")


def record(name: str, **renamed: str) -> Callable[[C], C]:
    """Save a dataclass as ``name``. A keyword names, for the file, a renamed field."""

    def register(cls: C) -> C:
        fields = (field.name for field in dataclasses.fields(cls))
        own = {field: field for field in fields if field not in renamed.values()}
        _RECORDS[name] = cls, own | renamed
        return cls

    return register


def storable(cls: C) -> C:
    """Let a user's own dataclass be saved, under its name and those of its fields."""
    return record(cls.__name__)(cls)


def saved(public: str, **private: str) -> dict[str, str]:
    """Map names in the file to attributes; a ``public`` one adds an underscore."""
    return {name: f"{name}_" for name in public.split()} | private


def write_tree(fname: str | os.PathLike[str], tree: Any, overwrite: bool) -> None:
    """Write ``tree`` to a file, which appears whole or not at all."""
    import h5io

    path = Path(fname).expanduser()
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    arrays: list[np.ndarray] = []
    text = json.dumps(_encode(tree, arrays))
    content = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "tree": text,
        "arrays": {str(index): array for index, array in enumerate(arrays)},
        "sha256": _digest(text, arrays),
    }
    # Made in the folder itself, it gets the permissions of any new file there.
    partial = path.with_name(f".partial-{uuid.uuid4().hex}")
    try:
        h5io.write_hdf5(partial, content, title="mne_bcgica")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_tree(fname: str | os.PathLike[str]) -> tuple[Any, list[np.ndarray], int]:
    """Read and check a file; :func:`decode` turns its parts into objects."""
    import h5io

    path = Path(fname).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist.")
    damaged = f"{path} is damaged, or is not a transformer saved by mne-bcgica"
    try:
        content = h5io.read_hdf5(path, title="mne_bcgica", allow_pickle=False)
        ours, version = content["format"] == FORMAT, int(content["version"])
        if ours and version <= FORMAT_VERSION:
            arrays = [content["arrays"][str(i)] for i in range(len(content["arrays"]))]
            ours = content["sha256"] == _digest(content["tree"], arrays)
    except Exception as error:  # h5py and h5io raise many kinds on a broken file
        raise ValueError(f"{damaged} ({error}).") from error
    if not ours:
        raise ValueError(f"{damaged}.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} "
            "that this release reads. Upgrade mne-bcgica."
        )
    return json.loads(content["tree"]), arrays, version


def _digest(text: str, arrays: list[np.ndarray]) -> str:
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Turn a value into JSON, moving its numeric arrays to ``arrays``."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        arrays.append(value.ravel())
        return {"tag": "array", "index": len(arrays) - 1, "shape": value.shape}
    tag, parts = _take_apart(value)
    return {"tag": tag, "parts": [_encode(part, arrays) for part in parts]}


def decode(node: Any, arrays: list[np.ndarray], version: int) -> Any:
    """Rebuild the objects of a tree from :func:`read_tree`."""
    if not isinstance(node, dict):
        return node
    if node["tag"] == "array":
        return arrays[node["index"]].reshape(node["shape"])
    parts = [decode(part, arrays, version) for part in node["parts"]]
    if version == 1 and node["tag"] == "dataclass":
        return _put_together("record", list(upgrade_record(*parts)))
    return _put_together(node["tag"], parts)


def _take_apart(value: Any) -> tuple[str, list[Any]]:
    import pandas as pd
    from scipy import sparse

    name = type(value).__name__
    for tag, (cls, fields) in _RECORDS.items():
        if (cls.__module__, cls.__name__) == (type(value).__module__, name):
            return "record", [tag, {k: getattr(value, v) for k, v in fields.items()}]
    if name in _ESTIMATES:
        timing = [value.tmin, value.tstep, value.subject]
        return "estimate", [name, value.data, value.vertices, *timing]
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        return "sparse", [matrix.data, matrix.indices, matrix.indptr, matrix.shape]
    match value:
        case mne.Info():
            return "Info", [json.dumps(info_to_json(value))]
        case mne.Forward():
            return "Forward", [dict(value)]
        case mne.SourceSpaces():
            return "SourceSpaces", [[dict(space) for space in value], value.info]
        case mne.transforms.Transform():
            return "Transform", [value["from"], value["to"], value["trans"]]
        case mne.Label():
            return "Label", [getattr(value, field) for field in _LABEL_FIELDS]
        case mne.BiHemiLabel():
            return "BiHemiLabel", [value.lh, value.rh, value.name]
        case mne.Annotations():
            origin = value.orig_time and value.orig_time.isoformat(" ", "microseconds")
            origin = origin and origin.removesuffix("+00:00")
            spans = [value.onset, value.duration, value.description]
            return "Annotations", [*spans, origin, list(value.ch_names)]
        case mne.preprocessing.ICA():
            return "ICA", [_ica_to_bytes(value)]
        case pd.DataFrame():
            return "DataFrame", [value.to_dict("tight")]
        case np.random.RandomState():
            return "RandomState", [value.get_state(legacy=False)]
        case np.random.Generator() if isinstance(value.bit_generator, np.random.PCG64):
            return "Generator", [value.bit_generator.state]
        case np.ndarray():
            return "strings", [value.tolist()]
        case os.PathLike():
            return "Path", [os.fspath(value)]
        case slice() | range():
            return name, [value.start, value.stop, value.step]
        case dict():
            return "dict", [list(value), list(value.values())]
        case list():
            return "list", value
        case tuple():
            return "tuple", list(value)
    raise TypeError(f"A value of type {name} cannot be saved.")


def _put_together(tag: str, parts: list[Any]) -> Any:
    import pandas as pd
    from scipy import sparse

    match tag:
        case "record":
            cls, fields = _RECORDS[parts[0]]
            return cls(**{fields[name]: item for name, item in parts[1].items()})
        case "estimate" if parts[0] in _ESTIMATES:
            return getattr(mne, parts[0])(*parts[1:])
        case "sparse":
            return sparse.csr_array(tuple(parts[:3]), shape=parts[3])
        case "Info":
            return info_from_json(json.loads(parts[0]))
        case "Forward" | "SourceSpaces" | "BiHemiLabel" | "Annotations":
            return getattr(mne, tag)(*parts)
        case "Label":
            return mne.Label(**dict(zip(_LABEL_FIELDS, parts, strict=True)))
        case "Transform":
            return mne.transforms.Transform(*parts)
        case "ICA":
            return _ica_from_bytes(parts[0])
        case "DataFrame":
            return pd.DataFrame.from_dict(parts[0], "tight")
        case "RandomState":
            state = np.random.RandomState()
            state.set_state(parts[0])
            return state
        case "Generator":
            generator = np.random.default_rng()
            generator.bit_generator.state = parts[0]
            return generator
        case "strings":
            return np.array(parts[0])
        case "Path":
            return Path(parts[0])
        case "slice":
            return slice(*parts)
        case "range":
            return range(*parts)
        case "dict":
            return dict(zip(*parts, strict=True))
        case "list":
            return parts
        case "tuple":
            return tuple(parts)
    raise ValueError(f"unknown kind of value {tag!r}")


def _ica_to_bytes(ica: mne.preprocessing.ICA) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "saved-ica.fif"
        ica.save(path, verbose="error")
        return np.fromfile(path, dtype=np.uint8)


def _ica_from_bytes(content: np.ndarray) -> mne.preprocessing.ICA:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "saved-ica.fif"
        content.tofile(path)
        return mne.preprocessing.read_ica(path, verbose="error")
