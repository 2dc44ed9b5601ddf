"""One recording of a study: whether it is up to date, and cleaning it if not."""

import hashlib
import os
import warnings
from dataclasses import asdict, dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import mne

from ...io.brainvision.read import brainvision_files
from ...io.limits import memory_needed
from ...io.reading import read_recording
from ...io.staging import make_folder
from ...io.writing import output_files
from ..clean import Job, memory_for
from ..outcome import Outcome
from ..settings import Settings, versions
from . import bids
from .derivative import describe_output, write_sidecars
from .sidecars import Sidecars, sidecar_files

BAD_INPUT = (ValueError, TypeError, OSError, MemoryError)
_LARGE_SET = 20e6  # bytes; such a file holds its samples, and opening may load them
_RECORD = "Cleaning"  # our key in the output's JSON sidecar

Record = dict[str, Any]


@dataclass(frozen=True)
class Task:
    """A recording, and where and how it is cleaned. It travels to a worker."""

    source: Path
    root: Path
    output_root: Path
    settings: Settings

    @property
    def name(self) -> str:
        """The recording's path within the data set."""
        return self.source.relative_to(self.root).as_posix()

    @property
    def output(self) -> Path:
        """The header of the cleaned recording."""
        return bids.derivative_path(self.source, self.root, self.output_root)

    @property
    def report(self) -> Path:
        """The recording's report."""
        return bids.beside(self.output, "report.html")

    @property
    def _failure_log(self) -> Path:
        return self.output_root / "logs" / f"{self.source.name}.json"

    def finished(self) -> Record | None:
        """Give the record of an earlier run, if this one would give the same."""
        record = self._earlier()
        same = (
            record
            and record["Settings"] == asdict(self.settings)
            and record["Versions"][bids.GENERATOR] == versions()[bids.GENERATOR]
        )
        return record if same else None

    def latest(self) -> Record | None:
        """Give what became of the latest run, whatever its settings were."""
        failed = bids.read_json(self._failure_log)
        return failed if "Error" in failed else self._earlier()

    def log(self, record: Record) -> None:
        """Keep a failure for the group tables of later runs, until it is mended."""
        if "Error" in record:
            make_folder(self._failure_log.parent)
            bids.write_json(self._failure_log, record)
        else:
            self._failure_log.unlink(missing_ok=True)

    def _earlier(self) -> Record | None:
        """Give the output's record, if its inputs and its files are as they were."""
        record = bids.read_json(bids.beside(self.output, "eeg.json")).get(_RECORD)
        try:
            inputs = self._inputs()
            holds = (
                record
                and {"Settings", "Versions"} <= record.keys()
                and record["Inputs"].keys() == inputs.keys()
                and all(_unchanged(x, record["Inputs"][k]) for k, x in inputs.items())
                and all(
                    (self.output.parent / name).stat().st_size == size
                    for name, size in record["Outputs"].items()
                )
            )
        except Exception:  # the run will name the fault
            return None
        return record if holds else None

    def memory(self) -> int:
        """Give the bytes that cleaning needs, from the recording's header."""
        if self.source.suffix == ".set" and self.source.stat().st_size > _LARGE_SET:
            n_values = self.source.stat().st_size / 4
            return memory_needed(n_values, n_values)
        raw = read_recording(self.source)[0]
        if len(bids.split_parts(self.source)) > len(raw.filenames):
            raise ValueError(
                f"{self.name} does not lead to all the parts that lie beside it. Save "
                "the recording again with MNE or mne-bids, which link the parts."
            )
        return memory_for(self.source, raw, self.settings)

    def _inputs(self) -> dict[str, Path]:
        files = [self.source, self.source.with_suffix(".fdt")]
        if self.source.suffix == ".vhdr":
            files += brainvision_files(self.source)
        files += bids.split_parts(self.source)
        files += chain(*sidecar_files(self.source, self.root).values())
        return {_relative(x, self.source.parent): x for x in files if x.is_file()}

    def _clean(self) -> Record:
        # Taken first, so that an input edited during the work counts as changed.
        inputs = {name: _stamp(path) for name, path in self._inputs().items()}
        sidecars = Sidecars(self.source, self.root)
        self.output.parent.mkdir(parents=True, exist_ok=True)
        # The sidecar vouches for the other files, so it goes first and comes last.
        voucher = bids.beside(self.output, "eeg.json")
        voucher.unlink(missing_ok=True)

        # Not named events.tsv: BIDS tools would take it for the task's.
        found = bids.beside(self.output, "artifacts.tsv")
        outcome = Outcome(self.output, self.report, events=found)
        job = Job(self.source, outcome, self.settings, None)
        raw = job.run(overwrite=True, prepare=sidecars.apply)
        files = [*output_files(self.output), self.report, found]
        files += write_sidecars(
            raw, sidecars, self.output, self.output_root, job.input_rate, job.bad_spans
        )
        record = {
            "Settings": asdict(self.settings),
            "Versions": versions(),
            "Verdict": outcome.verdict,
            "Findings": outcome.findings,
            "Warnings": outcome.warnings,
            "Notes": outcome.notes,
            "Measures": outcome.measures,
            "Inputs": inputs,
            "Outputs": {
                _relative(x, self.output.parent): x.stat().st_size for x in files
            },
        }
        fields = describe_output(raw, sidecars, self.output)
        sources = bids.split_parts(self.source) or [self.source]
        origin = {
            "Description": " ".join(
                [str(fields.get("Description", "")), *outcome.findings]
            ).strip(),
            "Sources": [f"bids:raw:{_relative(x, self.root)}" for x in sources],
            _RECORD: record,
        }
        bids.write_json(voucher, fields | origin)
        return record


def run_task(task: Task) -> Record:
    """Clean one recording on a worker. A failure is a result like any other."""
    with mne.use_log_level("error"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # those that matter are in the record
        try:
            return task.finished() or task._clean()
        except Exception as error:
            return failure(error)


def failure(error: BaseException) -> Record:
    """Give the record of a recording that could not be cleaned."""
    known = isinstance(error, (*BAD_INPUT, ModuleNotFoundError)) and str(error)
    return {
        "Error": str(error) if known else f"{type(error).__name__}: {error}",
        "BadInput": bool(known),
    }


def _relative(path: Path, folder: Path) -> str:
    return Path(os.path.relpath(path, folder)).as_posix()


def _stamp(path: Path) -> dict[str, Any]:
    size = path.stat().st_size
    return {"Bytes": size, "Changed": _changed(path), "SHA256": _digest(path)}


def _changed(path: Path) -> list[int]:
    stat = path.stat()
    return [stat.st_mtime_ns, stat.st_ctime_ns]


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _unchanged(path: Path, stamp: dict[str, Any]) -> bool:
    """Read a file only if it was touched: a copy of the same bytes is no change."""
    if path.stat().st_size != stamp["Bytes"]:
        return False
    return _changed(path) == stamp["Changed"] or _digest(path) == stamp["SHA256"]
