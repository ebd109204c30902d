"""The outcome of denoising one file, and its one-line summary."""

from dataclasses import dataclass, field

from pnlm import NoiseModel
from pnlm.diagnostics import Diagnostic
from pnlm.options import Options
from pnlm.pipeline import Pipeline

from .diagnostics import as_messages
from .noise import noise_name

MOST_SIGMAS_SHOWN = 4


@dataclass
class Outcome:
    """`diagnostics` come from the pipeline, and `file_warnings` from reading and writing."""

    models: list[NoiseModel] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    file_warnings: list[str] = field(default_factory=list)
    is_unchanged: bool = False  # True if no sample was denoised.
    seconds: float = 0.0
    joint_volumes: int = 0  # This many volumes of a series drew on each other.

    @classmethod
    def of(cls, pipeline: Pipeline, warnings: list[str], seconds: float) -> "Outcome":
        is_unchanged, volumes = pipeline.changes_nothing, pipeline.joint_volumes
        return cls(pipeline.models, pipeline.diagnostics, warnings, is_unchanged, seconds, volumes)

    @property
    def warnings(self) -> list[str]:
        return self.file_warnings + as_messages(self.diagnostics)

    def summary(self, options: Options) -> str:
        noise = self._describe_noise(options) if self.models else "nothing to denoise"
        method = options.chosen_method.name
        series = f", {self.joint_volumes} volumes together" if self.joint_volumes else ""
        return f"{noise}; {method}, {options.preset}{series}; {self.seconds:.2f} s"

    def _describe_noise(self, options: Options) -> str:
        kinds = "/".join(dict.fromkeys(noise_name(model) for model in self.models))
        sigmas = [f"{model.sigma:.4g}" for model in self.models]
        if len(sigmas) > MOST_SIGMAS_SHOWN:
            sigmas[MOST_SIGMAS_SHOWN:] = ["..."]
        origin = "measured" if options.measures_noise else "profile"
        if options.sigma is not None:
            origin = "given"
        return f"{kinds} noise, sigma {', '.join(sigmas)} ({origin})"
