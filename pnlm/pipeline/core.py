"""Plans the images of one input: it takes each through the steps from its source to its plans."""

from collections.abc import Collection, Sequence

from ..diagnostics import Diagnostic, Kind, first_of_each_kind
from ..mosaics.x_trans import Shift
from ..noise.model import NoiseModel
from ..options import Options
from ..presets.description import StageDescription
from . import checks
from .noise.group_noise import GroupNoise, NoiseCache, find_group_noise
from .noise.series_noise import Series
from .plan.group_plan import Plan
from .plan.series_plan import SeriesPlan
from .plan.x_trans_plan import XTransPlan, shift_of
from .regions.planned_image import PlannedImage
from .source.image import ImageSource
from .source.resolve import resolve_images


class Pipeline:
    """The plans for the images of one file, store or array, and the diagnostics about them.

    Every plan is made at once, so that a wrong option is found before any long work begins. The
    pipeline keeps no source, so it can be sent to other processes.

    `images` has a `PlannedImage` for each source, by its index. If `only` lists some indices, the
    other images are not planned. `segment` limits the planes on which the noise is modelled.
    Pipelines for the same sources may share a `noise_cache`, as that class describes.
    """

    def __init__(
        self,
        sources: Sequence[ImageSource],
        options: Options,
        *,
        only: Collection[int] | None = None,
        segment: range | None = None,
        noise_cache: NoiseCache | None = None,
    ) -> None:
        find_noise = noise_cache.find if noise_cache else find_group_noise
        self.images: dict[int, PlannedImage] = {}
        self.models: list[NoiseModel] = []  # There is one for each channel group.
        resolved = resolve_images([source.info for source in sources], options, segment)
        found: list[Diagnostic] = []
        noiseless = []  # These are the samples of the groups in which no noise was found.
        for index in range(len(sources)) if only is None else only:
            source, image, plans, series = sources[index], resolved[index], {}, {}
            found += checks.check_axes(image)
            for group in image.groups:
                noise = find_noise(source, image, group)
                plans[noise.group] = plan = _make_plan(noise, shift_of(image, group))
                if plan.stage and any(window.members for window in noise.windows):
                    series[group] = SeriesPlan(plan, noise.windows, Series(source, image, group))
                self.models.append(noise.reported_model)
                found += noise.diagnostics + checks.check_plan(plan, noise.sample, group in series)
                found += checks.check_result_range(noise.sample, options)
                if not noise.model.sigma:
                    noiseless.append(noise.sample)
            self.images[index] = PlannedImage(image, plans, options.dtype, series, options.depth)
        found += checks.check_options_apply(resolved, self._plans(), options)
        if not any(each.kind is Kind.MODEL_REJECTED for each in found):  # That has said it all.
            found += checks.check_noise_found(self.models, noiseless, options)
        self.diagnostics = first_of_each_kind(found)

    def _plans(self) -> list[Plan]:
        return [plan for image in self.images.values() for plan in image.plans.values()]

    @property
    def changes_nothing(self) -> bool:
        is_rescaled = any(image.is_rescaled for image in self.images.values())
        return not is_rescaled and all(plan.stage is None for plan in self._plans())

    @property
    def stages(self) -> list[StageDescription]:
        """The stages that run. Channel groups with different stages follow each other."""
        distinct: list[list[StageDescription]] = []
        for image in self.images.values():
            joint = [series.description for series in image.series.values()]
            for stages in joint + [plan.describe() for plan in image.plans.values()]:
                distinct += [stages] if stages and stages not in distinct else []
        if len(distinct) == 1:
            return distinct[0]
        return [
            StageDescription.of(name, group=number, **parameters)
            for number, stages in enumerate(distinct, 1)
            for name, parameters in stages
        ]

    @property
    def is_as_published(self) -> bool:
        """Whether all that runs is the paper's algorithm."""
        running = [plan for plan in self._plans() if plan.stage]
        return bool(running) and all(plan.is_as_published for plan in running)

    @property
    def joint_volumes(self) -> int:
        """The number of volumes that draw on others of their series."""
        return sum(
            max((len(series.windows) for series in image.series.values()), default=0)
            for image in self.images.values()
        )


def _make_plan(noise: GroupNoise, x_trans_shift: Shift | None) -> Plan:
    """Return the plan for one channel group. Only an X-Trans mosaic has a shift."""
    if x_trans_shift is None:
        return Plan(noise.sample, noise.model, noise.options, noise.is_mosaic, noise.outliers)
    return XTransPlan(noise.sample, noise.model, noise.options, x_trans_shift, noise.outliers)
