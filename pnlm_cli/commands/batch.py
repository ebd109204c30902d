"""`pnlm batch`"""

import contextlib
import os
import time
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..messages.console import VERBOSE, Console, show
from ..messages.errors import UserError
from ..read.folders import Survey, Task, survey
from ..write import atomic
from . import flags

if TYPE_CHECKING:
    from ..read.settings import Settings

MOST_KINDS_NAMED = 6


@click.command(
    epilog="""\b
Examples:
  pnlm batch shoot/ clean/ -r
  pnlm batch frames/ clean/ --stack time
  pnlm batch scans/ clean/ --glob '*.tif' --format png --report report.jsonl"""
)
@click.argument("source", metavar="IN_DIR", type=click.Path(path_type=Path))
@click.argument("target", metavar="OUT_DIR", type=click.Path(path_type=Path))
@click.option("-r", "--recursive", is_flag=True, help="Mirror the whole tree.")
@click.option(
    "--glob",
    "patterns",
    multiple=True,
    metavar="PATTERN",
    help="Only the names that match; may be repeated. Camera raw is taken only this way.",
)
@click.option(
    "--overwrite", is_flag=True, help="Replace outputs that exist; without it, a rerun resumes."
)
@click.option("--dry-run", is_flag=True, help="List the work, and write nothing.")
@click.option("--report", metavar="FILE.jsonl", help="Append a JSON line for each file.")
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
    found = survey(source, target, given["recursive"], given["patterns"], given["extension"])
    wanted = [task for task in found.tasks if given["overwrite"] or not os.path.isfile(task.target)]
    counts = Counter(failed=len(found.failures), skipped=len(found.tasks) - len(wanted))
    for problem in found.failures:
        console.error(problem)
    for warning in found.warnings:
        console.warn(warning)
    if given["dry_run"]:
        for task in wanted:
            show(f"{task.source} -> {task.target}")
        counts["denoised"] = len(wanted)
    else:
        if not all(task.is_optional for task in found.tasks):
            atomic.make_writable_folder(target)
        counts.update(_run(console, found, wanted, settings, given))
    if not counts["denoised"] + counts["skipped"] + counts["failed"]:
        remedy = "check the path, -r and --glob, or try `pnlm denoise` on one file to see why"
        console.warn(f"{source}: no image was read ({_kinds(found) or 'no file'}); {remedy}")
    seconds = time.perf_counter() - start
    console.say(f"{_summary(counts, found, given['dry_run'])}; {seconds:.2f} s")
    return 1 if counts["failed"] else 0


def _run(
    console: Console, found: Survey, wanted: list[Task], settings: "Settings", given: dict[str, Any]
) -> Counter[str]:
    from ..denoise.batch import arranged, locally, on_cluster
    from ..messages.advice import LITTLE_REMOVED, NO_NOISE
    from ..write.report import Report

    counts: Counter[str] = Counter()
    works, total = arranged(found.tasks, wanted, settings), sum(task.size for task in wanted) or 1
    with Report(given["report"], settings.options) as report, console.progress() as advance:
        for task in sorted(set(found.tasks) - set(wanted), key=lambda task: task.source):
            report.add(task.source, task.target, None)

        def by_size(size: float) -> None:
            advance(size / total)

        if given["scheduler"]:
            results = on_cluster(works, settings, by_size, given["scheduler"])
        else:
            results = locally(works, settings, by_size)
        with contextlib.closing(results):
            for task, result in results:
                if isinstance(result, UserError) and task.is_optional:
                    found.pass_over(task.source)
                    console.warn(f"passed over {result}")
                    continue
                report.add(task.source, task.target, result)
                if isinstance(result, UserError):
                    counts["failed"] += 1
                    console.error(result)
                    continue
                counts["denoised"] += 1
                for warning in result.warnings:
                    counts["unchanged"] += warning.startswith(NO_NOISE)
                    counts["hardly changed"] += warning.startswith(LITTLE_REMOVED)
                    console.warn(f"{task.source}: {warning}")
                console.say(f"{task.target}: {result.summary(settings.options)}", VERBOSE)
    atomic.remove_leftovers(task.target for task in found.tasks if os.path.isfile(task.target))
    return counts


def _kinds(found: Survey) -> str:
    kinds = [f"{count} {kind}" for kind, count in found.passed_over.most_common()]
    return ", ".join(kinds[:MOST_KINDS_NAMED] + ["..."] * (len(kinds) > MOST_KINDS_NAMED))


def _summary(counts: Counter[str], found: Survey, dry_run: bool) -> str:
    summary = (
        f"{counts['denoised']} {'to denoise' if dry_run else 'denoised'}, "
        f"{counts['skipped']} skipped (output exists), {counts['failed']} failed, "
        f"{found.passed_over.total()} passed over"
    )
    if found.passed_over:
        summary += f" ({_kinds(found)})"
    if counts["unchanged"]:
        summary += f"; no noise was found in {counts['unchanged']} (try --strength 2, or --sigma)"
    if counts["hardly changed"]:
        summary += f"; little was removed from {counts['hardly changed']} (try a higher --strength)"
    return summary
