"""`pnlm warmup`"""

import time

import click

from ..messages.console import Console
from ..write.atomic import make_writable_folder


@click.command()
@click.pass_obj
def warmup(console: Console) -> None:
    """Compile the kernels ahead of time. This is useful for a container image."""
    from pnlm.warmup import compile_all
    from pnlm_kernels.cache import folder

    start = time.perf_counter()
    make_writable_folder(folder())
    count = compile_all()
    console.say(f"{folder()}: {count} kernels ready; {time.perf_counter() - start:.1f} s")
