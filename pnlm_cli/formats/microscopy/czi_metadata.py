"""Interpret the XML of a CZI file, and the tags of its subblocks."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import TypeVar
from xml.etree.ElementTree import Element

from .acquisition import (
    Acquisition,
    Channel,
    Indices,
    Objective,
    Plane,
    Rgb,
    even_step,
    first_known,
    number,
    positive,
)

Item = TypeVar("Item")
_IMAGE = "Information/Image"
_DIMENSIONS = f"{_IMAGE}/Dimensions"
_EMPTY = Element("")


class Document:
    """Looks up what the element `Metadata` says about a plane, given its indices in the file.

    `indices` has the sorted indices that occur along each axis, and `time_stamps` is the list in
    the file's attachment.
    """

    def __init__(
        self, root: Element, indices: Mapping[str, Sequence[int]], time_stamps: Sequence[float]
    ) -> None:
        self._root = root
        self._ranks = {
            axis: {index: rank for rank, index in enumerate(each)} for axis, each in indices.items()
        }
        self._bounds = {axis: (each[0], each[-1]) for axis, each in indices.items()}
        self._offsets = {axis: self._listed_offsets(axis) for axis in "TZ"}
        self._offsets["T"] = self._offsets["T"] or [number(stamp) for stamp in time_stamps]
        self._intervals = {
            axis: [
                number(root.findtext(f"{_DIMENSIONS}/{axis}/Positions/Interval/{name}"))
                for name in ("Start", "Increment")
            ]
            for axis in "TZ"
        }
        start_time = parse_date(root.findtext(f"{_DIMENSIONS}/T/StartTime"))
        self.date = parse_date(root.findtext(f"{_IMAGE}/AcquisitionDateAndTime")) or start_time
        self._delay = self._seconds_until(start_time) or 0
        self._first_z = number(root.findtext(f"{_DIMENSIONS}/Z/StartPosition")) or 0
        self._scenes = {
            number(scene.get("Index")): scene
            for scene in root.findall(f"{_DIMENSIONS}/S/Scenes/Scene")
        }

    def micrometres(self, axis: str) -> float | None:
        return number(self._root.findtext(f"Scaling/Items/Distance[@Id='{axis}']/Value"), 1e6)

    def scene_name(self, scene: int | None) -> str:
        return self._scenes.get(scene, _EMPTY).get("Name", "")

    def acquisition(self, indices: Mapping[str, Sequence[int]]) -> Acquisition:
        """Describe the acquisition of a scene that has these indices along each axis."""
        times = [self._offset("T", index) for index in indices.get("T", [0])]
        channels = [self._channel(index) for index in indices.get("C", [0])]
        return Acquisition(self.date, even_step(times), channels, self._objective())

    def locate(self, plane: Indices, tiles: Sequence[Mapping[str, str]]) -> Plane:
        """Return when and where a plane was taken, by the tags of its tiles or else by the XML.

        A mosaic has the time of its first tile, and the position of its centre.
        """

        def centre(tag: str) -> float | None:
            values = [value for tile in tiles if (value := number(tile.get(tag))) is not None]
            return (min(values) + max(values)) / 2 if values else None

        times = (self._seconds_until(parse_date(tile.get("AcquisitionTime"))) for tile in tiles)
        time = min((each for each in times if each is not None), default=None)
        if time is None and (offset := self._offset("T", plane.get("T", 0))) is not None:
            time = self._delay + offset
        x, y, z = self._scene_position(plane.get("S", 0))
        if (offset := self._offset("Z", plane.get("Z", 0))) is not None:
            z = self._first_z + offset
        return Plane(
            time,
            first_known(centre("StageXPosition"), x),
            first_known(centre("StageYPosition"), y),
            first_known(centre("FocusPosition"), z),
        )

    def _seconds_until(self, moment: datetime | None) -> float | None:
        if moment is None or self.date is None:
            return None
        start, end = (each.replace(tzinfo=each.tzinfo or UTC) for each in (self.date, moment))
        return (end - start).total_seconds()

    def _entry(self, entries: Sequence[Item], axis: str, index: int) -> Item | None:
        """Return the entry for an index, or None.

        A subset of an acquisition may list every entry of the original, or only its own.
        """
        ranks, (first, last) = self._ranks.get(axis, {0: 0}), self._bounds.get(axis, (0, 0))
        if len(entries) == len(ranks):
            index = ranks.get(index, -1)
        elif first < 0 or len(entries) <= last:
            index -= first
        return entries[index] if 0 <= index < len(entries) else None

    def _listed_offsets(self, axis: str) -> list[float | None]:
        text = self._root.findtext(f"{_DIMENSIONS}/{axis}/Positions/List/Offsets", "")
        return [number(word) for word in text.split()]

    def _offset(self, axis: str, index: int) -> float | None:
        """Return the position along T or Z, from a list or from a start and an increment."""
        if self._offsets[axis]:
            return self._entry(self._offsets[axis], axis, index)
        start, increment = self._intervals[axis]
        first = self._bounds.get(axis, (0, 0))[0]
        return (start or 0) + increment * (index - first) if increment else None

    def _scene_position(self, index: int) -> list[float | None]:
        scene = self._scenes.get(index, _EMPTY)
        stated = next(scene.iterfind("Positions/Position"), _EMPTY)
        x, _, y = scene.findtext("CenterPosition", "").partition(",")
        return [
            first_known(number(centre), number(stated.get(axis)))
            for axis, centre in zip("XYZ", (x, y, None), strict=True)
        ]

    def _channel(self, index: int) -> Channel:
        acquired, shown = (
            _EMPTY
            if (entry := self._entry(self._root.findall(path), "C", index)) is None
            else entry
            for path in (f"{_DIMENSIONS}/Channels/Channel", "DisplaySetting/Channels/Channel")
        )

        def wavelength(kind: str, light: str) -> float | None:
            """Return the dye's wavelength, or else the light's peak or the centre of its band."""
            band = acquired.findtext(f"{light}Wavelength/Ranges", "").split("-")
            edges = [edge for text in band if (edge := positive(text))]
            return (
                positive(acquired.findtext(f"{kind}Wavelength"))
                or positive(shown.findtext(f"DyeMax{kind}"))
                or positive(acquired.findtext(f"{light}Wavelength/SinglePeak"))
                or (sum(edges) / 2 if len(edges) == len(band) == 2 else None)
            )

        is_tinted = shown.findtext("ColorMode") != "None"
        return Channel(
            name=acquired.get("Name") or shown.get("Name", ""),
            dye=acquired.findtext("Fluor") or shown.findtext("DyeName", ""),
            colour=(_parse_colour(shown) if is_tinted else None) or _parse_colour(acquired),
            excitation=wavelength("Excitation", "Illumination"),
            emission=wavelength("Emission", "Detection"),
            exposure=positive(acquired.findtext("ExposureTime"), 1e-9),
        )

    def _objective(self) -> Objective:
        settings = next(self._root.iterfind(f"{_IMAGE}/ObjectiveSettings"), _EMPTY)
        lenses = self._root.findall("Information/Instrument/Objectives/Objective")
        if len(lenses) > 1:
            used = next(settings.iterfind("ObjectiveRef"), _EMPTY).get("Id")
            lenses = [lens for lens in lenses if lens.get("Id") == used]
        lens = lenses[0] if lenses else _EMPTY
        return Objective(
            model=lens.findtext("Manufacturer/Model") or lens.get("Name", ""),
            magnification=positive(lens.findtext("NominalMagnification")),
            numerical_aperture=positive(lens.findtext("LensNA")),
            immersion=lens.findtext("Immersion", ""),
            refractive_index=positive(settings.findtext("RefractiveIndex")),
        )


def parse_date(text: str | None) -> datetime | None:
    """Return an ISO 8601 date, or None if there is none."""
    try:
        return datetime.fromisoformat((text or "").strip())
    except ValueError:
        return None


def _parse_colour(channel: Element) -> Rgb | None:
    """Return a channel's colour, which is written as #AARRGGBB or #RRGGBB."""
    text = channel.findtext("Color", "").strip()
    if not re.fullmatch(r"#([0-9a-fA-F]{2}){3,4}", text):
        return None
    red, green, blue = bytes.fromhex(text[-6:])
    return red, green, blue
