"""From a BIDS data set to its cleaned derivatives."""

from collections import Counter
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from mne.utils import logger

from ...core.channels import list_names
from ...core.log import Verbose, log_level
from ...io.staging import sweep
from ...io.text import one_line
from ..about import STUDY_CURE
from ..clean import PathLike
from ..settings import DEFAULT_SFREQ, Settings
from . import bids
from .cluster import run_tasks
from .group import group_rows, write_group
from .task import Record, Task, failure

if TYPE_CHECKING:
    import pandas as pd

LEVELS = ("participant", "group")


def clean_study(
    bids_dir: PathLike,
    output_dir: PathLike,
    analysis_level: Literal["participant", "group"] = "participant",
    *,
    participant_label: str | Sequence[str] | None = None,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    pulse: str = "best",
    motion: bool = True,
    sfreq: float | Literal["keep"] = DEFAULT_SFREQ,
    ecg: str | Literal[False] = "auto",
    volumes: str = "auto",
    tr: float | None = None,
    verbose: Verbose = None,
) -> "pd.DataFrame":
    """Clean every EEG recording of a BIDS data set: ``mne-bcgica study``.

    One recording's failure does not stop the rest. A second run redoes only what is
    missing, or whose input or settings changed. Local workers are new processes, so
    a script must call this under ``if __name__ == "__main__":``.

    Parameters
    ----------
    bids_dir : path-like
        The top folder of the data set, which is never written to.
    output_dir : path-like
        The folder of the derivatives, made if need be.
    analysis_level : "participant" | "group"
        As in a BIDS App. ``"participant"`` cleans, and updates the group's table
        and page. ``"group"`` cleans nothing, and writes those from earlier runs.
    participant_label : str | list of str | None
        The participants to clean, with or without ``sub-``; by default all.
    n_jobs : int | None
        The most local workers, one thread each. ``None`` and -1 mean one a
        processor. Fewer run at once if memory is short.
    scheduler : str | None
        The address of a Dask scheduler to use instead of local workers. Its
        workers need this package, and both folders under the same paths.
    pulse : "best" | "ica" | "average" | "none"
        As in :func:`clean_file`.
    motion : bool
        As in :func:`clean_file`.
    sfreq : float | "keep"
        As in :func:`clean_file`.
    ecg : str | False
        As in :func:`clean_file`.
    volumes : str
        As in :func:`clean_file`.
    tr : float | None
        As in :func:`clean_file`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    pandas.DataFrame
        The rows of ``group.tsv`` for these participants, failed and doubtful
        recordings first. Two more columns tell whether this run left a recording
        alone as ``up_to_date``, and whether a failure was due to ``bad_input``.
    """
    import pandas as pd

    _check_installed()
    if analysis_level not in LEVELS:
        raise ValueError(
            f"analysis_level must be participant or group, got {analysis_level!r}."
        )
    if n_jobs == 0 or (n_jobs is not None and scheduler is not None):
        raise ValueError("Give n_jobs, other than 0, or a scheduler, but not both.")
    if isinstance(participant_label, str):
        participant_label = [participant_label]
    settings = Settings(pulse, sfreq, ecg, volumes, tr, motion)
    root, folder = (Path(x).expanduser().resolve() for x in (bids_dir, output_dir))
    everything, chosen = bids.find_recordings(root, participant_label)
    tasks = {source: Task(source, root, folder, settings) for source in everything}
    own = [tasks[source] for source in chosen]
    with log_level(verbose):
        if analysis_level == "group":
            earlier = records = _collect(own)
            bids.start_derivatives(root, folder, everything)
        else:
            bids.start_derivatives(root, folder, everything)
            earlier = {task: record for task in own if (record := task.finished())}
            logger.info(f"{len(earlier)} of {len(own)} recordings are up to date")
            for task, record in earlier.items():
                task.log(record)
            due = [task for task in own if task not in earlier]
            outputs = Counter(task.output for task in own)
            records = earlier | _run(due, outputs, n_jobs, scheduler)
            bids.write_scans(root, folder, chosen)
    rows = group_rows(_update_group(folder, list(tasks.values()), records))

    states = {
        task.name: {
            "up_to_date": task in earlier,
            "bad_input": record.get("BadInput", False),
        }
        for task, record in records.items()
    }
    return pd.DataFrame(
        row | {"messages": " ".join(row["messages"])} | states[row["recording"]]
        for row in rows
        if row["recording"] in states
    )


def _check_installed() -> None:
    try:
        import_module("distributed")
    except ImportError as error:
        raise ModuleNotFoundError(
            f"Studies need Dask ({error}). Run: {STUDY_CURE}"
        ) from error


def _collect(tasks: list[Task]) -> dict[Task, Record]:
    """Give what earlier runs made of these recordings, and name those left."""
    records = {task: record for task in tasks if (record := task.latest())}
    if not records:
        raise ValueError(
            f"{tasks[0].output_root} holds no result for these recordings. Run the "
            "participant level first."
        )
    if left := [task.name for task in tasks if task not in records]:
        logger.warning(f"Not cleaned yet, or changed since: {list_names(left)}.")
    return records


def _update_group(
    folder: Path, tasks: list[Task], own: dict[Task, Record]
) -> dict[Task, Record]:
    """Write the group's table and page, with what other runs cleaned or failed at.

    Jobs of an array may end together, so each writes until it finds nothing new.
    """
    written = None
    while True:
        records = {x: record for x in tasks if (record := own.get(x) or x.latest())}
        if repr(records) == written:  # as text, since a measure may be NaN
            return records
        write_group(folder, records, [x.name for x in tasks if x not in records])
        written = repr(records)


def _run(
    tasks: list[Task], outputs: Counter[Path], n_jobs: int | None, scheduler: str | None
) -> dict[Task, Record]:
    records: dict[Task, Record] = {}

    def finish(task: Task, record: Record) -> None:
        records[task] = record
        task.log(record)
        sweep(task.output.parent)
        news = f"Failed. {record['Error']}" if "Error" in record else record["Verdict"]
        logger.info(
            one_line(f"[{len(records)}/{len(tasks)}] {task.source.name}: {news}")
        )

    needs = {}
    for task in tasks:
        try:
            if outputs[task.output] > 1:
                raise ValueError(
                    f"Another file beside {task.name} is the same recording to BIDS. "
                    "Keep one of them."
                )
            needs[task] = task.memory()
        except Exception as error:  # whatever it is, the others go on
            finish(task, failure(error))
    if needs:
        for task, record in run_tasks(needs, n_jobs, scheduler):
            finish(task, record)
    return records
