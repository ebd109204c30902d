"""Define the `pnlm` command with its subcommands, and turn their failures into exit codes."""

import os
import sys

import click

from pnlm import __version__

from .commands.add_noise import add_noise
from .commands.batch import batch
from .commands.bench import bench
from .commands.compare import compare
from .commands.denoise import denoise
from .commands.estimate import estimate
from .commands.preview import preview
from .commands.warmup import warmup
from .commands.weights import weights
from .messages.console import VERBOSE, Console
from .messages.errors import UserError, accessing, unexpected_error

EXIT_FAILURE, EXIT_USAGE = 1, 2


@click.group(
    commands=[denoise, batch, preview, estimate, compare, add_noise, bench, weights, warmup],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="""\b
Examples:
  pnlm denoise photo.jpg clean.jpg
  pnlm denoise in.png out.png --sigma 30
  pnlm batch shoot/ clean/ -r --preset best
  pnlm preview photo.jpg""",
)
@click.version_option(__version__, prog_name="pnlm")
def cli() -> None:
    """Remove noise from images, with Probabilistic Non-Local Means."""


def run(arguments: list[str] | None = None) -> int:
    """Run the command, print any error as one line, and return the exit code."""
    with Console() as console:
        try:
            # On Windows, Click would expand wildcards even in the name of an output.
            code = cli.main(
                arguments, "pnlm", standalone_mode=False, windows_expand_args=False, obj=console
            )
            if sys.stdout is not None:
                with accessing("stdout", "write"):
                    sys.stdout.flush()
            return code or 0
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            return EXIT_USAGE
        except click.UsageError as error:
            command = error.ctx.command_path if error.ctx else "pnlm"
            message = " ".join(error.format_message().split()).rstrip(".")
            console.error(f"{message}; see `{command} --help`")
            return EXIT_USAGE
        except UserError as error:
            console.error(error)
        except (BrokenPipeError, SystemExit) as error:
            if isinstance(error, SystemExit) and not error.code:
                return 0  # Click has answered a shell's request for completions.
            # The reader closed the pipe, as `head` does. Click turns that into SystemExit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        except Exception as error:
            if console.verbosity == VERBOSE:
                raise
            console.error(unexpected_error("the command", error))
        return EXIT_FAILURE
