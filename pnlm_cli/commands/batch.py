"""`pnlm batch` denoises every image in a folder."""

import contextlib
import os
import time
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pnlm.diagnostics import Kind

from ..jobs.resuming import Resumption
from ..messages.console import VERBOSE, Console, show
from ..messages.errors import MissingExtraError, UserError
from ..read.folders import FileTask, FolderScan, check_other_files, scan_folder
from ..write import atomic
from . import flags
from .help import GroupedCommand

if TYPE_CHECKING:
    from ..read.settings import Settings

MOST_KINDS_NAMED = 6


@click.command(
    cls=GroupedCommand,
    epilog="""\b
Examples:
  pnlm batch shoot/ clean/ -r
  pnlm batch frames/ clean/ --stack time
  pnlm batch scans/ clean/ --glob "*.tif" --format png --report report.jsonl""",
)
@click.argument("source", metavar="IN_DIR", type=click.Path(path_type=Path))
@click.argument("target", metavar="OUT_DIR", type=click.Path(path_type=Path))
@click.option(
    "-r",
    "--recursive",
    is_flag=True,
    help="Also denoise the subfolders, into subfolders of OUT_DIR.",
)
@click.option(
    "--glob",
    "patterns",
    multiple=True,
    metavar="PATTERN",
    help="Take only the names that match; may be repeated. Raw files and videos such as MP4 are "
    "taken only this way.",
)
@click.option(
    "--overwrite", is_flag=True, help="Replace outputs that exist; without it, a rerun resumes."
)
@click.option("--dry-run", is_flag=True, help="List the work, and write nothing.")
@flags.report
@click.option(
    "--residual",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Also write what was removed from each file, into this folder.",
)
@flags.denoising
@flags.scheduler
@flags.writing
@flags.limit
@flags.verbosity
@click.pass_obj
def batch(console: Console, source: Path, target: Path, **given: Any) -> int:
    """Denoise every image in a folder. With --stack, single frames of one size are one series."""
    start = time.perf_counter()
    if not given["extension"] and not given["overwrite"] and atomic.same_file(source, target):
        raise click.UsageError(
            f"{target}: the output folder is the input itself; add --overwrite to replace its files"
        )
    settings = flags.settings(console, given)
    found = scan_folder(
        source, target, given["recursive"], given["patterns"], given["extension"], given["residual"]
    )
    check_other_files(found, flags.side_inputs(given), given["report"])
    resumption = Resumption(found.tasks, target, settings.flags, given["overwrite"])
    wanted = resumption.wanted
    counts = Counter(failed=len(found.failures), skipped=len(found.tasks) - len(wanted))
    for error in found.failures:
        console.error(error)
    for warning in found.warnings:
        console.warn(warning)
    for warning in _resumption_warnings(found, resumption, target):
        console.warn(warning)
    if given["dry_run"]:
        for task in wanted:
            show(f"{task.source} -> {task.target}")
        counts["denoised"] = len(wanted)
    else:
        if found.tasks:
            atomic.make_writable_folder(target)
        resumption.begin()
        counts.update(_run(console, found, resumption, settings, given))
        resumption.finish()
    if not any(counts[status] for status in ("denoised", "unchanged", "skipped", "failed")):
        remedy = "check the path, -r and --glob, or try `pnlm denoise` on one file to see why"
        console.warn(
            f"{source}: no image was read ({_passed_over_kinds(found) or 'no file'}); {remedy}"
        )
    seconds = time.perf_counter() - start
    console.say(f"{_summary(counts, found, given['dry_run'])}; {seconds:.2f} s")
    return 1 if counts["failed"] else 0


def _resumption_warnings(found: FolderScan, resumption: Resumption, target: Path) -> list[str]:
    """Say what the files that exist already mean for this run, with one line for each cause."""
    alike: dict[str, list[FileTask]] = {}
    for task, note in resumption.notes.items():
        alike.setdefault(note, []).append(task)
    for task in sorted(set(found.tasks) - set(resumption.wanted), key=lambda task: task.source):
        if task.residual and not os.path.isfile(task.residual):
            alike.setdefault("was skipped, so it has no residual", []).append(task)
    warnings = [
        f"{first.target}{f' (and {len(others)} more)' * bool(others)}: {note}"
        for note, (first, *others) in alike.items()
    ]
    if count := resumption.in_place_count:
        cause = f"skipped {count} file(s) that were already denoised with these settings"
        warnings.append(f"{target}: {cause}; to denoise them twice, write to another folder")
    return warnings


def _run(
    console: Console,
    found: FolderScan,
    resumption: Resumption,
    settings: "Settings",
    given: dict[str, Any],
) -> Counter[str]:
    """Denoise the wanted files, report each one, and return how many had each outcome."""
    from ..jobs.batch import make_work_items, run_locally, run_on_cluster
    from ..write.report import Report

    counts: Counter[str] = Counter()
    wanted = resumption.wanted
    items, total = make_work_items(found.tasks, wanted, settings), sum(t.size for t in wanted) or 1
    report = Report(given["report"], settings.options, given["mask"])
    with report, console.progress() as progress:
        for task in sorted(set(found.tasks) - set(wanted), key=lambda task: task.source):
            report.add(task.source, task.target, None, resumption.notes.get(task, ""))

        def by_size(size: float) -> None:
            progress(size / total)

        if given["scheduler"]:
            results = run_on_cluster(items, settings, by_size, given["scheduler"])
        else:
            results = run_locally(items, settings, by_size)
        with contextlib.closing(results):
            for task, result in results:
                if isinstance(result, MissingExtraError) and task.is_skippable:
                    found.pass_over(task.source)  # It was never tried, so it has not failed.
                    console.warn(f"passed over {result}")
                    continue
                report.add(task.source, task.target, result)
                if isinstance(result, UserError):
                    counts["failed"] += 1
                    console.error(result)
                    continue
                counts["unchanged" if result.is_unchanged else "denoised"] += 1
                counts.update(diagnostic.kind.name for diagnostic in result.diagnostics)
                for warning in result.warnings:
                    console.warn(f"{task.source}: {warning}")
                console.say(f"{task.target}: {result.summary(settings.options)}", VERBOSE)
                for line in (
                    result.details(str(task.source)) if console.verbosity == VERBOSE else ()
                ):
                    console.say(line)
    atomic.remove_leftovers(task.target for task in found.tasks if os.path.isfile(task.target))
    return counts


def _passed_over_kinds(found: FolderScan) -> str:
    kinds = [f"{count} {kind}" for kind, count in found.passed_over.most_common()]
    return ", ".join(kinds[:MOST_KINDS_NAMED] + ["..."] * (len(kinds) > MOST_KINDS_NAMED))


def _summary(counts: Counter[str], found: FolderScan, dry_run: bool) -> str:
    summary = f"{counts['denoised']} {'to denoise' if dry_run else 'denoised'}, "
    if counts["unchanged"]:
        summary += f"{counts['unchanged']} unchanged, "
    summary += (
        f"{counts['skipped']} skipped (output exists), {counts['failed']} failed, "
        f"{found.passed_over.total()} passed over"
    )
    if found.passed_over:
        summary += f" ({_passed_over_kinds(found)})"
    if count := counts[Kind.NO_NOISE.name]:
        summary += f"; no noise was found in {count} (try --strength 2)"
    if count := counts[Kind.LITTLE_REMOVED.name]:
        summary += f"; little was removed from {count} (try a higher --strength)"
    return summary
