"""`pnlm warmup` compiles the kernels ahead of time."""

import time

import click

from ..messages.console import Console
from ..write.atomic import make_writable_folder


@click.command()
@click.pass_obj
def warmup(console: Console) -> None:
    """Compile the kernels ahead of time. This is useful for a container image."""
    from pnlm.pipeline import compile_all_kernels, kernel_cache_folder

    start, folder = time.perf_counter(), kernel_cache_folder()
    make_writable_folder(folder)
    count = compile_all_kernels()
    console.say(f"{folder}: {count} kernels ready; {time.perf_counter() - start:.1f} s")
