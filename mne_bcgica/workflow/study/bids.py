"""BIDS in and out: finding recordings, their sidecars, and the derivatives' own."""

import json
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import mne

from ...core.channels import channel_roles, list_names
from ...core.data import annotation_onsets
from ...core.log import warn
from ...io.common import markers, microvolt_scales
from ...io.staging import make_folder, staged, write_text
from ...io.text import spreadsheet_text
from ..settings import versions

_EXTENSIONS = (".vhdr", ".edf", ".bdf", ".set", ".fif")
_SIDECARS = (
    ("eeg", ".json"),
    ("channels", ".tsv"),
    ("events", ".tsv"),
    ("events", ".json"),
    ("electrodes", ".tsv"),
    ("coordsystem", ".json"),
)
_BIDS_TYPES = {"stim": "TRIG", "resp": "RESP", "gsr": "GSR", "temperature": "TEMP"} | {
    role: role.upper() for role in ("eeg", "ecg", "eog", "emg", "seeg", "ecog", "dbs")
}
# Keys of the input's sidecar that cleaning makes untrue, beside those written anew.
_OUTDATED = re.compile(r".*ChannelCount|Sources|RawSources")
# Written anew, or counted in samples of the input.
_EVENT_COLUMNS = {"onset", "duration", "trial_type", "sample"}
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


def derivative_path(source: Path, root: Path, output_root: Path) -> Path:
    """Give the header of a recording's cleaned twin."""
    stem = re.sub(r"_desc-[^_]*", "", source.stem).removesuffix("_eeg")
    return output_root / source.parent.relative_to(root) / f"{stem}_desc-clean_eeg.vhdr"


def beside(output: Path, ending: str) -> Path:
    """Give the file of an output's recording that ends in, say, ``events.tsv``."""
    return output.with_name(output.name.removesuffix("eeg.vhdr") + ending)


def sidecar_files(source: Path, root: Path) -> dict[str, Path]:
    """Give the sidecars that apply to a recording, inherited ones too, by ending."""
    path = _bids_path(source, root)
    found = {
        suffix + extension: path.find_matching_sidecar(
            suffix, extension, on_error="ignore"
        )
        for suffix, extension in _SIDECARS
    }
    return {ending: Path(file) for ending, file in found.items() if file}


def apply_sidecars(
    raw: mne.io.BaseRaw, source: Path, root: Path, sidecars: dict[str, Path]
) -> None:
    """Give ``raw`` the channel types, bad channels and events of its sidecars.

    The file's own markers stay: events.tsv seldom lists the volumes.
    """
    from mne_bids import read_raw_bids

    extra: dict[str, Any] = {}
    if source.suffix == ".vhdr":
        extra["overrides"] = {"marker_fname": False, "data_fname": raw.filenames[0]}
    elif source.suffix.lower() in (".edf", ".bdf"):
        extra["encoding"] = "latin1"  # never fails, and its markers are not used
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            told = read_raw_bids(_bids_path(source, root), extra, verbose="error")
    except Exception as error:  # a broken sidecar raises every kind
        raise ValueError(
            f"mne-bids cannot read {source.name} with its sidecars ({error}). Check "
            "the data set with the BIDS validator."
        ) from error
    if "channels.tsv" in sidecars:
        types = dict(zip(told.ch_names, told.get_channel_types(), strict=True))
        types = {name: kind for name, kind in types.items() if name in raw.ch_names}
        raw.set_channel_types(types, on_unit_change="ignore", verbose="error")
        raw.info["bads"] = [name for name in told.info["bads"] if name in raw.ch_names]
    raw.info["line_freq"] = told.info["line_freq"]
    if (montage := told.get_montage()) is not None:
        raw.set_montage(montage, on_missing="ignore", verbose="error")

    _merge_events(raw, told, sidecars)
    # The names in the header must equal those that channels.tsv can safely hold.
    unsafe = {x: spreadsheet_text(x) for x in raw.ch_names if x != spreadsheet_text(x)}
    if unsafe:
        raw.rename_channels(unsafe)
        warn(
            f"{list_names(list(unsafe))} would be a formula in a spreadsheet, and is "
            f"named {list_names(list(unsafe.values()))} in the output."
        )


def _merge_events(
    raw: mne.io.BaseRaw, told: mne.io.BaseRaw, sidecars: dict[str, Path]
) -> None:
    sfreq = raw.info["sfreq"]
    there = {
        (round(onset * sfreq), name): index
        for index, (onset, _, name, _) in enumerate(markers(raw))
    }
    # An event in both places is kept once, with the further columns of events.tsv.
    twins = [
        there[key]
        for onset, _, name, _ in markers(told)
        for off in (-1, 0, 1)
        if (key := (round(onset * sfreq) + off, name)) in there
    ]
    if "events.tsv" in sidecars and len(events := told.annotations):
        raw.annotations.delete(sorted(set(twins)))
        onsets = annotation_onsets(told) + raw.first_time
        raw.annotations.append(
            onsets, events.duration, events.description, extras=list(events.extras)
        )


def describe_output(raw: mne.io.BaseRaw, sidecars: dict[str, Path]) -> dict[str, Any]:
    """Give the fields that BIDS asks of an EEG sidecar."""
    fields = read_json(sidecars["eeg.json"]) if "eeg.json" in sidecars else {}
    fields = {key: x for key, x in fields.items() if not _OUTDATED.fullmatch(key)}
    unknown = dict.fromkeys(
        ("EEGReference", "PowerLineFrequency", "SoftwareFilters"), "n/a"
    )
    roles = channel_roles(raw.info).tolist()
    counts = {
        f"{x.upper()}ChannelCount": roles.count(x) for x in ("eeg", "ecg", "eog", "emg")
    }
    timing = {"SamplingFrequency": raw.info["sfreq"], "RecordingDuration": raw.duration}
    return unknown | fields | counts | timing


def write_sidecars(
    raw: mne.io.BaseRaw, output: Path, sidecars: dict[str, Path]
) -> list[Path]:
    """Write the channels and events of an output, and give the files."""
    roles, scales = channel_roles(raw.info), microvolt_scales(raw.info)
    channels = [
        (
            name,
            _BIDS_TYPES.get(role, "MISC"),
            "n/a" if scale == 1 else "µV",
            "bad" if name in raw.info["bads"] else "good",
        )
        for name, role, scale in zip(raw.ch_names, roles, scales, strict=True)
    ]
    header = ("name", "type", "units", "status")
    write_table(beside(output, "channels.tsv"), header, channels)

    extras = raw.annotations.extras
    more = sorted({key for extra in extras for key in extra} - _EVENT_COLUMNS)
    events = [
        (round(onset, 6), round(duration, 6), name, *(extra.get(key) for key in more))
        for (onset, duration, name, _), extra in zip(markers(raw), extras, strict=True)
    ]
    header_row = ("onset", "duration", "trial_type", *more)
    write_table(beside(output, "events.tsv"), header_row, events)
    written = [beside(output, "channels.tsv"), beside(output, "events.tsv")]
    for ending in sidecars.keys() & {"electrodes.tsv", "coordsystem.json"}:
        # Runs share these, so each keeps its name.
        written.append(output.with_name(sidecars[ending].name))
        with staged(written[-1:], overwrite=True) as (place,):
            place.write_bytes(sidecars[ending].read_bytes())
    return written


def write_table(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    """Write a TSV file whose text stays text in a spreadsheet."""

    def cell(value: Any) -> str:
        if value is None or value == "" or value != value:
            return "n/a"
        return spreadsheet_text(value) if isinstance(value, str) else str(value)

    lines = ["\t".join(map(cell, row)) + "\n" for row in (header, *rows)]
    write_text(path, "".join(lines))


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
    name = read_json(root / "dataset_description.json").get("Name") or root.name
    content = {
        "Name": f"{name}, cleaned of gradient and pulse artifacts",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": GENERATOR, "Version": versions()[GENERATOR]}],
        "DatasetLinks": {"raw": root.resolve().as_uri()},
    }
    write_json(description, content)
    people = sorted({(source.relative_to(root).parts[0],) for source in sources})
    write_table(output_root / "participants.tsv", ["participant_id"], people)
    write_text(output_root / ".bidsignore", "*.html\n*_artifacts.tsv\ngroup.tsv\n")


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


def _bids_path(source: Path, root: Path) -> Any:
    from mne_bids import get_bids_path_from_fname

    path = get_bids_path_from_fname(source, check=False, verbose="error")
    return path.update(root=root, check=False)
