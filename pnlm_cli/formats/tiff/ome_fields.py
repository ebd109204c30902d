"""Express a microscope's acquisition in the fields of the OME 2016-06 schema.

`tifffile.OmeXml` writes the images, channels and planes. It knows no instruments, so
`add_objectives` adds those to its XML.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any
from xml.sax.saxutils import quoteattr

from ..microscopy.acquisition import Acquisition, Channel, Objective, Plane, number, positive

Fields = dict[str, Any]
# The keys are the beginnings of the vendors' words.
IMMERSIONS = {
    "oil": "Oil",
    "water": "Water",
    "glyc": "Glycerol",
    "air": "Air",
    "dry": "Air",
    "imm": "Multi",
    "multi": "Multi",
}
_NOT_IN_XML = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def describe_image(
    name: str,
    micrometres: Mapping[str, float],
    acquisition: Acquisition,
    planes: Sequence[Plane],
    is_rgb: bool,
) -> Fields:
    """Return the keywords of `tifffile.OmeXml.addimage`, and the image's "Objective".

    The channel is the index that changes fastest among the `planes`.
    """
    channels = acquisition.channels
    if is_rgb:  # A viewer would tint all three samples with the channel's colour.
        channels = [Channel(each.name, exposure=each.exposure) for each in channels]
    plane_fields = list(map(_describe_plane, planes, cycle(channels or [Channel()])))
    return _known(
        Name=_text(name),
        AcquisitionDate=acquisition.date and acquisition.date.isoformat(),
        **{f"PhysicalSize{axis}": size for axis, size in micrometres.items()},
        **_quantity("TimeIncrement", acquisition.time_step, "s"),
        Channel=[_describe_channel(each) for each in channels] or None,
        Plane=plane_fields if any(plane_fields) else None,
        Objective=acquisition.objective,
    )


def _describe_channel(channel: Channel) -> Fields:
    rgba = channel.colour and bytes([*channel.colour, 255])
    return _known(
        Name=_text(channel.name),
        Fluor=_text(channel.dye),
        Color=int.from_bytes(rgba, "big", signed=True) if rgba else None,
        **_quantity("ExcitationWavelength", positive(channel.excitation), "nm"),
        **_quantity("EmissionWavelength", positive(channel.emission), "nm"),
    )


def _describe_plane(plane: Plane, channel: Channel) -> Fields:
    return {
        **_quantity("DeltaT", plane.time, "s"),
        **_quantity("ExposureTime", positive(channel.exposure), "s"),
        **_quantity("PositionX", plane.x, "µm"),
        **_quantity("PositionY", plane.y, "µm"),
        **_quantity("PositionZ", plane.z, "µm"),
    }


def add_objectives(xml: str, images: Sequence[Fields]) -> str:
    """Return new OME-XML with an instrument for each distinct objective of its `images`."""
    head, *tails = xml.split("<Pixels ")
    numbers: dict[str, int] = {}
    for image, tail in zip(images, tails, strict=True):
        objective = image.get("Objective", Objective())
        if lens := _describe_objective(objective):
            index = numbers.setdefault(lens, len(numbers))
            medium = _attributes(RefractiveIndex=positive(objective.refractive_index))
            head += f'<InstrumentRef ID="Instrument:{index}"/>'
            head += f'<ObjectiveSettings ID="Objective:{index}"{medium}/>'
        head += "<Pixels " + tail
    instruments = "".join(
        f'<Instrument ID="Instrument:{index}"><Objective ID="Objective:{index}"{lens}/>'
        "</Instrument>"
        for lens, index in numbers.items()
    )
    return head.replace("<Image ", instruments + "<Image ", 1)


def _describe_objective(objective: Objective) -> str:
    medium = objective.immersion.strip().lower()
    immersion = next((word for key, word in IMMERSIONS.items() if medium.startswith(key)), "Other")
    return _attributes(
        Model=_text(objective.model),
        NominalMagnification=positive(objective.magnification),
        LensNA=positive(objective.numerical_aperture),
        Immersion=immersion if medium else None,
    )


def _attributes(**fields: Any) -> str:
    return "".join(f" {name}={quoteattr(str(value))}" for name, value in _known(**fields).items())


def _known(**fields: Any) -> Fields:
    return {name: value for name, value in fields.items() if value is not None}


def _quantity(name: str, value: float | None, unit: str) -> Fields:
    """Return a value and its unit, without the rounding error of a change of units."""
    value = number(value)
    return {} if value is None else {name: float(f"{value:.12g}"), f"{name}Unit": unit}


def _text(text: str) -> str | None:
    """Return a text without the characters that XML forbids, or None if it is empty."""
    return _NOT_IN_XML.sub(" ", text).strip() or None
