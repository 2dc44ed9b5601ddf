"""A BIDS data set's recordings, and the files that its derivatives share."""

import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ...core.channels import list_names
from ...core.log import warn
from ...io.staging import make_folder, write_text
from ..settings import versions
from .sidecars import Tsv, read_tsv

_EXTENSIONS = (".vhdr", ".edf", ".bdf", ".set", ".fif")
_SPLIT = re.compile(r"_split-(\d+)(?=_.*\.fif$)")
_INHERITED = ("License", "HEDVersion", "Authors", "HowToAcknowledge")
GENERATOR = "mne-bcgica"


def find_recordings(
    root: Path, labels: Sequence[str] | None
) -> tuple[list[Path], list[Path]]:
    """Give all the EEG recordings of a data set, and those of some participants."""
    if not root.is_dir():
        raise FileNotFoundError(f"The BIDS folder {root} does not exist.")
    found = sorted(
        path
        for pattern in ("sub-*/eeg/sub-*_eeg.*", "sub-*/ses-*/eeg/sub-*_eeg.*")
        for path in root.glob(pattern)
        if path.suffix.lower() in _EXTENSIONS
        or (path.suffix == ".eeg" and not path.with_suffix(".vhdr").exists())
    )
    # A data file without its header is a recording that must be seen to fail.
    found = [x.with_suffix(".vhdr") if x.suffix == ".eeg" else x for x in found]
    found = list(dict.fromkeys(map(_first_part, found)))
    if not found:
        raise ValueError(
            f"{root} holds no EEG recording in BIDS layout, such as "
            "sub-01/eeg/sub-01_task-rest_eeg.vhdr. Give the data set's top folder."
        )
    owners = [path.relative_to(root).parts[0].removeprefix("sub-") for path in found]
    wanted = {label.removeprefix("sub-") for label in labels or owners}
    if absent := sorted(wanted - set(owners)):
        raise ValueError(
            f"{root} has no EEG of participant {list_names(absent)}. It has: "
            f"{list_names(sorted(set(owners)), 20)}."
        )
    chosen = [x for x, owner in zip(found, owners, strict=True) if owner in wanted]
    return found, chosen


def _first_part(path: Path) -> Path:
    """Give the part of a split FIF file that leads to the others."""
    return path.with_name(
        _SPLIT.sub(lambda x: "_split-" + "1".zfill(len(x[1])), path.name)
    )


def split_parts(source: Path) -> list[Path]:
    """Give all the parts of a split FIF file, or none if it is in one piece."""
    files = source.parent.glob("*.fif") if _SPLIT.search(source.name) else ()
    return sorted(path for path in files if _first_part(path) == source)


def derivative_path(source: Path, root: Path, output_root: Path) -> Path:
    """Give the header of a recording's cleaned twin."""
    stem = Path(_SPLIT.sub("", source.name)).stem
    stem = re.sub(r"_desc-[^_]*", "", stem).removesuffix("_eeg")
    return output_root / source.parent.relative_to(root) / f"{stem}_desc-clean_eeg.vhdr"


def beside(output: Path, ending: str) -> Path:
    """Give the file of an output's recording that ends in, say, ``events.tsv``."""
    return output.with_name(output.name.removesuffix("eeg.vhdr") + ending)


def start_derivatives(root: Path, output_root: Path, sources: Sequence[Path]) -> None:
    """Make the output folder a derivative data set, unless it is something else."""
    description = output_root / "dataset_description.json"
    made_by = read_json(description).get("GeneratedBy")
    ours = isinstance(made_by, list) and GENERATOR in json.dumps(made_by[:1])
    if (description.exists() and not ours) or output_root.resolve() == root.resolve():
        raise ValueError(
            f"{output_root} holds a data set that is not this command's output. Give "
            f"a folder of its own, such as {root / 'derivatives' / GENERATOR}."
        )
    make_folder(output_root)
    given = read_json(root / "dataset_description.json")
    links = given.get("DatasetLinks")
    content = {
        "Name": f"{given.get('Name') or root.name}, cleaned of gradient and pulse "
        "artifacts",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": GENERATOR, "Version": versions()[GENERATOR]}],
        "DatasetLinks": (links if isinstance(links, dict) else {})
        | {"raw": root.resolve().as_uri()},
    }
    write_json(description, content | {x: given[x] for x in _INHERITED if x in given})
    people = sorted({source.relative_to(root).parts[0] for source in sources})
    _carry_table(root, output_root, "participants.tsv", {x: x for x in people})
    ignored = ("*.html", "*_artifacts.tsv", "group.tsv", "logs")
    write_text(output_root / ".bidsignore", "".join(f"{x}\n" for x in ignored))


def write_scans(root: Path, output_root: Path, sources: Iterable[Path]) -> None:
    """Carry over the tables of scans and sessions, for the recordings with outputs."""
    scans: dict[Path, dict[str, str]] = {}
    sessions: dict[str, dict[str, str]] = {}
    for source in sources:
        if (output := derivative_path(source, root, output_root)).exists():
            folder = source.parents[1].relative_to(root)
            scans.setdefault(folder, {})[f"eeg/{source.name}"] = f"eeg/{output.name}"
            person, *session = folder.parts
            sessions.setdefault(person, {}).update({x: x for x in session})
    for folder, names in scans.items():
        name = f"{'_'.join(folder.parts)}_scans.tsv"
        _carry_table(root / folder, output_root / folder, name, names)
    for person, names in sessions.items():
        _carry_table(
            root / person, output_root / person, f"{person}_sessions.tsv", names
        )


def _carry_table(folder: Path, target: Path, name: str, keys: dict[str, str]) -> None:
    """Copy some rows of a table, under new keys, and its legend."""
    kind = name.rpartition("_")[2].removesuffix("s.tsv")
    column, path = "filename" if kind == "scan" else f"{kind}_id", folder / name
    if not keys or not (path.is_file() or kind == "participant"):
        return
    try:
        table = read_tsv(path, column)
    except (OSError, ValueError) as error:  # no reason not to clean
        if path.exists():
            warn(f"{error} Its columns are not in the derivatives.")
        table = Tsv([column], [])
    rows = {row[column].strip(): row for row in table.rows}
    table.rows = [rows.get(old, {}) | {column: new} for old, new in keys.items()]
    write_text(target / name, table.text())
    if legend := read_json(path.with_suffix(".json")):
        write_json((target / name).with_suffix(".json"), legend)


def read_json(path: Path) -> dict[str, Any]:
    """Give a JSON object, or nothing if the file is missing or broken."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write or replace a JSON file."""
    write_text(path, json.dumps(content, indent=2) + "\n")
