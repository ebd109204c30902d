"""`pnlm weights` shows how the paper's equations weight the neighbours of one pixel."""

import json
from typing import TYPE_CHECKING, Any

import click

from ..formats.table import FORMATS
from ..messages.console import Console, show
from ..messages.errors import UserError, checking_options
from ..write import atomic
from . import flags

if TYPE_CHECKING:
    from pnlm.options import Options

    from ..formats.picture import Picture
    from ..preview.planes import Plane


@click.command(
    epilog="""\b
Examples:
  pnlm weights noisy.tif weights.png --at 120,80 --sigma 30
  pnlm weights noisy.tif --at 120,80 --sigma 30 --alpha 0.99 --json"""
)
@click.argument("source", type=flags.FILE, metavar="IN")
@click.argument("target", type=flags.FILE, metavar="[OUT.png]", required=False)
@click.option(
    "--at",
    "place",
    required=True,
    metavar="X,Y",
    callback=lambda context, parameter, text: flags.parse_place(text),
    help="The pixel's column and row, counted from 0 in the picture as it is shown.",
)
@click.option("--sigma", metavar="S", help=f"{flags.SIGMA_HELP} Default: the noise is measured.")
@click.option(
    "--method",
    type=click.Choice(["pnlm", "nlm"], case_sensitive=False),
    default="pnlm",
    help="Whose weights the top-level keys of --json hold. Both are always shown.",
)
@flags.paper_parameters
@flags.plane
@flags.as_json
@flags.limit
@click.pass_obj
def weights(console: Console, source: str, target: str | None, **given: Any) -> None:
    """Show one pixel under the paper's equations: the distances, the weights and the test.

    OUT is a picture that sets the classic and the probabilistic weights side by side.
    """
    from ..messages.weights import Comparison
    from ..read.opening import open_picture
    from ..write import plot, weights_picture

    options = flags.options(given | {"preset": "paper"})
    atomic.check_output(target, [source])
    figure = plot.new_figure(target, (12, 7.5)) if target else None
    with open_picture(source, given["max_pixels"]) as picture:
        plane = _plane(picture, options, given["plane"])
    for warning in picture.warnings:
        console.warn(f"{source}: {warning}")
    (x, y), (height, width, _) = given["place"], plane.noisy.shape
    if not (0 <= x < width and 0 <= y < height):
        cause = f"--at {x},{y} lies outside its {width} × {height} pixels"
        raise UserError(source, cause, "give a place within")
    with checking_options(source, {"position": "at"}):
        comparison = Comparison.at(plane.noisy, (y, x), _sigma(source, plane, options), options)
    if target:
        with atomic.replacing(target) as file:
            weights_picture.draw(figure, comparison)
            plot.save_figure(figure, file, target)
    for line in [json.dumps(comparison.as_json())] if given["as_json"] else comparison.in_words():
        show(line) if target != atomic.STDIO else console.say(line)


def _plane(picture: "Picture", options: "Options", number: int | None) -> "Plane":
    """Return a plane of the first channel group as it is shown, by default the middle one."""
    from ..preview.document import Document

    if picture.development or FORMATS[picture.format].is_video:
        cause = "is raw data or a video, which the paper's equations do not cover"
        raise UserError(picture.name, cause, "give one frame as a PNG or a TIFF")
    document = Document(picture, options)
    channel = document.channels[0]
    return document.plane(channel, channel.middle_plane if number is None else number)


def _sigma(source: str, plane: "Plane", options: "Options") -> float:
    import pnlm
    from pnlm.options import resolve_sigma
    from pnlm.pipeline import full_scale

    if options.sigma is not None:
        return resolve_sigma(options.sigma, full_scale(plane.frame.limits))
    model = pnlm.estimate_noise(plane.noisy, channel_axis=-1, noise="gaussian", mosaic=False)
    if not model.sigma:
        raise UserError(source, "has no noise to measure", "state it with --sigma")
    return model.sigma
