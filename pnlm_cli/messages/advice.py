"""Says when pnlm did little, guessed or was told something unlikely, and what to try."""

import math
from dataclasses import dataclass

import numpy as np

from pnlm.estimation.sample import PatchSample
from pnlm.noise.model import NoiseModel
from pnlm.options import Options
from pnlm.plan import NOTABLE_ROUNDING_LOSS, Plan, noise_model

NO_NOISE = "found no noise, and changed nothing"
LITTLE_REMOVED = "removed little of the noise"
FAR_TOO_LOW = 3  # the measured σ over a stated one
FAR_TOO_HIGH = 30  # a stated σ over the measured one; codecs hide noise, so this is lenient
LITTLE = 0.35  # of the noise's deviation
COUNTED_SAMPLES = 20_000


def about_plan(plan: Plan, sample: PatchSample, options: Options) -> list[str]:
    warnings = []
    if plan.rounding_loss > NOTABLE_ROUNDING_LOSS:
        loss = f"rounding to integers loses about {plan.rounding_loss:.0%} of the signal"
        warnings.append(f"{loss}; add --dtype float32, and write a .tif")
    if plan.is_mosaic and options.mosaic is None:
        warnings.append(
            "looks like a sensor's colour mosaic, and was taken as one; "
            "if it is not, add --no-mosaic"
        )
    if plan.stage and not options.measures_noise and not options.has_sigma_map:
        stated = plan.model.sigma
        measured = noise_model(
            sample, Options(impulses=options.impulses, mosaic=plan.is_mosaic)
        ).sigma
        _, contrast = sample.brightness()
        drowns_the_image = measured > 0 and stated > max(FAR_TOO_HIGH * measured, contrast)
        if measured > FAR_TOO_LOW * stated or drowns_the_image:
            warnings.append(
                f"the stated sigma is {stated:.3g}, but the noise measures {measured:.3g} in this "
                "file's own values; leave the option out, or give --sigma as a percentage"
            )
    return warnings


@dataclass
class Removal:
    """Sums what was removed from a few pixels, in units of the noise's variance."""

    squares: float = 0.0
    count: int = 0

    def add(self, plan: Plan, before: np.ndarray, after: np.ndarray) -> None:
        if plan.stage is None:
            return
        stride = math.isqrt(before.size // COUNTED_SAMPLES) | 1
        with np.errstate(all="ignore"):
            noisy, clean = (a[:, ::stride, ::stride].astype(float) for a in (before, after))
            change = (clean - noisy) / plan.model.sigma
            # Bars, masks and holes hold no noise.
            counts = np.isfinite(change) & (noisy != np.roll(noisy, 1, axis=2))
        self.squares += float(np.square(change[counts]).sum())
        self.count += int(counts.sum())


def about_result(models: list[NoiseModel], removal: Removal, options: Options) -> list[str]:
    if not models or options.strength == 0 or options.sigma is not None:
        return []
    if not any(model.sigma for model in models):
        return [f"{NO_NOISE}; if you see some, try --strength 2, or state it, as in --sigma 3%"]
    share = math.sqrt(removal.squares / removal.count) if removal.count else 1
    if share < LITTLE and min(options.strength, options.chroma) >= 1:
        higher = f"--strength {2 * options.strength:g}"
        return [f"{LITTLE_REMOVED} ({share:.0%}); try {higher}, or `pnlm preview`"]
    return []
