"""Interpret the metadata of an open `nd2.ND2File`."""

from datetime import UTC, datetime, timedelta
from typing import Any

from .acquisition import Acquisition, Channel, Objective, Plane, first_known, number, positive

JULIAN_DAY_OF_1970 = 2440587.5
JULIAN_DAY_OF_2200 = 2524593.5  # A file without a date has 0 or an arbitrary number instead.


def _loop(file: Any, kind: str) -> Any:
    """Return the parameters of the experiment's loop of this kind, or None."""
    return next((loop.parameters for loop in file.experiment if loop.type == kind), None)


def _channels(file: Any) -> list[Any]:
    return getattr(file.metadata, "channels", None) or []


def _first_picture(file: Any) -> dict[str, Any]:
    """Return the raw metadata of the first frame, of which the package interprets only a part."""
    if file.is_legacy:
        return {"dTimeAbsolute": file.frame_metadata(0).get("TimeAbsolute")}
    name = "ImageMetadataSeqLV|0" if file.version >= (3, 0) else "ImageMetadataSeq|0"
    chunk = file.unstructured_metadata(strip_prefix=False, include={name})[name]
    return chunk.get("SLxPictureMetadata", chunk)


def read_voxel_size(file: Any) -> dict[str, float | None]:
    """Return the voxel size in µm. The package gives 1 along an axis that has no calibration."""
    sizes: dict[str, float | None] = {}
    if all(channel.volume.axesCalibrated[0] for channel in _channels(file)):
        sizes["X"], sizes["Y"], _ = file.voxel_size()
    if "Z" in file.sizes:
        sizes["Z"] = _loop(file, "ZStackLoop").stepUm
    return sizes


def read_position_names(file: Any) -> list[str]:
    """Return the user's name for each stage position."""
    loop = _loop(file, "XYPosLoop")
    return [point.name or "" for point in loop.points] if loop else []


def read_acquisition(file: Any) -> Acquisition:
    """Return the date, the time step, the channels and the objective."""
    picture, channels = _first_picture(file), _channels(file)
    day, date = number(picture.get("dTimeAbsolute")) or 0, None
    if JULIAN_DAY_OF_1970 < day < JULIAN_DAY_OF_2200:
        milliseconds = round((day - JULIAN_DAY_OF_1970) * 86_400_000)
        date = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=milliseconds)
    phases = getattr(_loop(file, "NETimeLoop"), "periods", [_loop(file, "TimeLoop")])
    periods = {phase.periodMs for phase in phases if phase}
    objective = Objective()
    if channels:
        microscope = channels[0].microscope
        objective = Objective(
            model=microscope.objectiveName or "",
            magnification=microscope.objectiveMagnification,
            numerical_aperture=microscope.objectiveNumericalAperture,
            refractive_index=microscope.immersionRefractiveIndex,
        )
    return Acquisition(
        date=date,
        time_step=positive(periods.pop(), 1e-3) if len(periods) == 1 else None,
        channels=[
            _describe_channel(each.channel, index, picture.get("sPicturePlanes", {}))
            for index, each in enumerate(channels)
        ],
        objective=objective,
    )


def _describe_channel(channel: Any, index: int, raw: dict[str, Any]) -> Channel:
    """Describe a channel, with the dye and the exposure from the `raw` metadata of all channels."""
    plane = (raw.get("sPlaneNew") or raw.get("sPlane", {})).get(f"a{index}", {})
    settings = raw.get("sSampleSetting", {})  # Channels that are taken at once share one entry.
    setting = settings.get(f"a{plane.get('uiSampleIndex', index)}", {})
    return Channel(
        name=channel.name,
        dye=plane.get("pFluorescentProbe", {}).get("m_sName", ""),
        colour=(channel.color.r, channel.color.g, channel.color.b),
        excitation=channel.excitationLambdaNm,
        emission=channel.emissionLambdaNm,
        exposure=positive(setting.get("dExposureTime"), 1e-3),
    )


def read_planes(file: Any, count: int) -> dict[int, Plane]:
    """Return the time and the stage position of the first `count` frames, by their indices.

    A coordinate that was not recorded for each frame is the one that the experiment asked for.
    """
    if file.is_legacy:
        return {
            index: Plane(
                number(raw.get("TimeMSec"), 1e-3), *(number(raw.get(f"{a}Pos")) for a in "XYZ")
            )
            for index, raw in enumerate(map(file.frame_metadata, range(count)))
        }
    picture, loop = _first_picture(file), _loop(file, "XYPosLoop")
    start = [number(picture.get(f"d{axis}Pos")) for axis in "XYZ"]
    # Each column has a value for every frame, unless the acquisition was stopped early.
    events = {event["Index"]: event for event in file.events() if "Index" in event}
    if start[2] is not None:  # This is the first slice, and "Z-Series" counts from the home slice.
        start[2] -= events.get(0, {}).get("Z-Series", 0)
    planes = {}
    for index, indices in enumerate(file.loop_indices[:count]):
        event, (x, y, z) = events.get(index, {}), start
        if loop:
            point = loop.points[indices["P"]].stagePositionUm
            x, y, z = point.x, point.y, point.z if loop.isSettingZ else z
        if z is not None and "Z" in indices:
            z = z + event["Z-Series"] if event else None
        recorded = (number(event.get(f"{axis} Coord [µm]")) for axis in "XYZ")
        planes[index] = Plane(number(event.get("Time [s]")), *map(first_known, recorded, (x, y, z)))
    return planes
