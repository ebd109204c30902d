"""What came of denoising one file."""

from dataclasses import dataclass, field

from pnlm.noise.model import NoiseModel
from pnlm.options import Options

MOST_SIGMAS_SHOWN = 4


@dataclass
class Outcome:
    models: list[NoiseModel] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0

    def summary(self, options: Options) -> str:
        noise = self._noise(options) if self.models else "nothing to denoise"
        return f"{noise}; {options.chosen_method}, {options.preset}; {self.seconds:.2f} s"

    def _noise(self, options: Options) -> str:
        kinds = "/".join(dict.fromkeys(model.kind for model in self.models))
        sigmas = [f"{model.sigma:.4g}" for model in self.models]
        if len(sigmas) > MOST_SIGMAS_SHOWN:
            sigmas[MOST_SIGMAS_SHOWN:] = ["..."]
        origin = "measured" if options.measures_noise else "profile"
        if options.sigma is not None:
            origin = "given"
        return f"{kinds} noise, sigma {', '.join(sigmas)} ({origin})"
