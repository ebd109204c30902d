"""The outcome of denoising one file, and its one-line summary."""

from dataclasses import dataclass, field

from pnlm import NoiseModel
from pnlm.diagnostics import Diagnostic
from pnlm.options import Options
from pnlm.pipeline import Pipeline, StageDescription, VideoPipeline

from .diagnostics import as_messages
from .noise import in_words, noise_name, origin_of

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
    stages: list[StageDescription] = field(default_factory=list)
    is_as_published: bool = False  # True if nothing ran but the paper's algorithm.

    @classmethod
    def of(
        cls, pipeline: Pipeline | VideoPipeline, warnings: list[str], seconds: float = 0
    ) -> "Outcome":
        return cls(
            pipeline.models,
            pipeline.diagnostics,
            warnings,
            pipeline.changes_nothing,
            seconds,
            pipeline.joint_volumes if isinstance(pipeline, Pipeline) else 0,
            pipeline.stages,
            pipeline.is_as_published,
        )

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
        return f"{kinds} noise, sigma {', '.join(sigmas)} ({origin_of(options)})"

    def details(self, name: str) -> list[str]:
        """Return the lines that `-v` adds: each noise model, and each stage that ran."""
        lines = [line for model in self.models for line in in_words(name, model, None)]
        if not self.stages:
            return [*lines, f"{name}: no stage ran"]
        verb = "is" if self.is_as_published else "is not"
        lines.append(f"{name}: this {verb} the paper's algorithm; these stages ran:")
        for number, (stage, parameters) in enumerate(self.stages, 1):
            values = (
                f"{k} {v:g}" if type(v) is float else f"{k} {v}" for k, v in parameters.items()
            )
            lines.append(f"  {number}. {stage}: {', '.join(values)}".removesuffix(": "))
        return lines
