"""The ``mne-bcgica`` command."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import mne

from . import __version__
from .io.text import say
from .workflow import Outcome, clean_file, clean_study
from .workflow.about import describe_installation
from .workflow.settings import DEFAULT_SFREQ, PULSE_METHODS
from .workflow.study.group import PAGE, tally
from .workflow.study.run import LEVELS
from .workflow.study.task import BAD_INPUT

_FAULT, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command.

    Parameters
    ----------
    argv : list of str | None
        The arguments; by default those of the process.

    Returns
    -------
    int
        The exit status: 0 for success, 2 for bad input, 1 for any other failure.
    """
    try:
        options = vars(_parser().parse_args(argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    command, debug = options.pop("command"), options.pop("debug")
    level = "warning" if options.pop("quiet") else "info"
    try:
        # Python's warnings are held back: ours are printed with the verdict.
        with mne.use_log_level(level), warnings.catch_warnings(record=not debug):
            warnings.simplefilter("always", RuntimeWarning)
            return command(**options)
    except KeyboardInterrupt:
        say("mne-bcgica: interrupted. Nothing is left half written.", error=True)
        return _INTERRUPTED
    except Exception as error:
        if debug:
            raise
        if isinstance(error, (*BAD_INPUT, ModuleNotFoundError)):
            say(f"mne-bcgica: error: {str(error) or 'Out of memory.'}", error=True)
            return _BAD_INPUT
        say(
            f"mne-bcgica: unexpected {type(error).__name__}: {error}. Please report "
            "this, with the traceback that --debug shows.",
            error=True,
        )
        return _FAULT


def _clean(**options: Any) -> int:
    _show(clean_file(**options))
    return 0


def _demo(folder: str) -> int:
    from .workflow.demo import run_demo

    demo = run_demo(Path(folder).expanduser())
    _show(demo.outcome)
    say(f"Picture: {demo.picture}")
    for when, (snr, correlation) in (("before", demo.before), ("after", demo.after)):
        say(f"SNR {when}: {snr:.1f} dB (correlation with the truth {correlation:.2f})")
    return 0


def _study(**options: Any) -> int:
    table = clean_study(**options)
    for row in table[table.status != "ok"].itertuples():
        say(f"{row.status.capitalize()}: {row.recording}: {row.messages}", error=True)
    say(tally(table.status.tolist()))
    say(f"Report: {Path(options['output_dir']) / PAGE}")
    if (failed := table[table.status == "failed"]).empty:
        return 0
    return _BAD_INPUT if failed.bad_input.all() else _FAULT


def _info() -> int:
    for name, value in describe_installation().items():
        for index, line in enumerate(value.splitlines()):
            say(f"{'' if index else name:<14}{line}")
    return 0


def _show(outcome: Outcome) -> None:
    for finding in outcome.findings:
        say(finding)
    for note in outcome.notes:
        say(f"Note: {note}")
    for warning in outcome.warnings:
        say(f"Warning: {warning}", error=True)
    say(outcome.verdict)
    say(f"Output: {outcome.output}")
    say(f"Report: {outcome.report}")
    if outcome.events:
        say(f"Events: {outcome.events}")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say(f"mne-bcgica: error: {message}. See '{self.prog} --help'.", error=True)
        raise SystemExit(_BAD_INPUT)


def _rate(text: str) -> float | str:
    try:
        return text if text == "keep" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a rate in Hz or 'keep', got {text!r}"
        ) from None


def _switch(text: str) -> bool:
    if text not in ("on", "off"):
        raise argparse.ArgumentTypeError(f"expected on or off, got {text!r}")
    return text == "on"


def _add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--pulse",
        choices=[*PULSE_METHODS, "none"],
        default="best",
        help="the pulse cleaner: BCGCleaner (best, the default), BCGICA, average "
        "subtraction, or none",
    )
    parser.add_argument(
        "--motion",
        metavar="on|off",
        type=_switch,
        default="on",
        help="whether --pulse best also removes head movements and vibration "
        "(default on)",
    )
    parser.add_argument(
        "--sfreq",
        metavar="HZ|keep",
        type=_rate,
        default=DEFAULT_SFREQ,
        help="the rate that a faster recording is resampled to (default %(default)g)",
    )
    parser.add_argument(
        "--ecg",
        metavar="NAME|none",
        type=lambda name: False if name.lower() == "none" else name,
        default="auto",
        help="the ECG channel, or none to find the beats in the EEG (default: found "
        "by its type or name)",
    )
    parser.add_argument(
        "--volumes",
        metavar="MARKER",
        default="auto",
        help="the marker of each volume, such as R128 (default: found)",
    )
    parser.add_argument(
        "--tr", metavar="SECONDS", type=float, help="repetition time (default: found)"
    )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mne-bcgica",
        description="Remove the gradient and pulse artifacts from EEG recorded in an "
        "MR scanner. Start with 'mne-bcgica demo'.",
    )
    parser.add_argument(
        "--version", action="version", version=f"%(prog)s {__version__}"
    )
    commands = parser.add_subparsers(metavar="COMMAND", required=True)

    def add(name: str, command: Any, text: str) -> argparse.ArgumentParser:
        new = commands.add_parser(
            name, help=text, description=f"{text[0].upper()}{text[1:]}."
        )
        new.set_defaults(command=command)
        new.add_argument("--quiet", action="store_true", help="show no progress")
        new.add_argument("--debug", action="store_true", help="show tracebacks")
        return new

    demo = add("demo", _demo, "simulate a scanner recording, clean it and score it")
    demo.add_argument(
        "folder", metavar="OUT_DIR", nargs="?", default="demo", help="default: demo"
    )

    clean = add("clean", _clean, "clean one recording and write a report")
    clean.add_argument(
        "fname", metavar="INPUT", help=".vhdr, .edf, .bdf, .set, .fif, .cnt, .raw, ..."
    )
    clean.add_argument("output", metavar="OUTPUT", help=".fif, .vhdr, .edf or .set")
    _add_settings(clean)
    clean.add_argument(
        "--beats",
        metavar="FILE",
        help="a text file of heartbeats in seconds, milliseconds or samples "
        "(default: found)",
    )
    clean.add_argument("--report", metavar="FILE", help="default: OUTPUT.html")
    clean.add_argument(
        "--events",
        metavar="FILE",
        help="write the volumes, heartbeats and bad spans to this TSV file",
    )
    clean.add_argument("--overwrite", action="store_true", help="replace older files")

    study = add("study", _study, "clean a BIDS data set into BIDS derivatives")
    study.add_argument("bids_dir", metavar="BIDS_DIR", help="the data set's top folder")
    study.add_argument("output_dir", metavar="OUTPUT_DIR", help="made if need be")
    study.add_argument(
        "analysis_level",
        nargs="?",
        choices=LEVELS,
        default=LEVELS[0],
        help="as in a BIDS App: participant (the default) cleans; group only writes "
        "the group's table and page, from earlier runs",
    )
    study.add_argument(
        "--participant-label",
        "--participant_label",
        metavar="LABEL",
        nargs="+",
        action="extend",
        help="only these participants",
    )
    where = study.add_mutually_exclusive_group()
    where.add_argument(
        "--n-jobs",
        metavar="N",
        type=int,
        help="local workers (default: one a processor)",
    )
    where.add_argument(
        "--scheduler", metavar="ADDRESS", help="a running Dask scheduler"
    )
    _add_settings(study)

    add("info", _info, "show versions, and whether studies and the GPU can be used")
    return parser
