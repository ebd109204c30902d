"""Describes a stage to the user, for `-v`, for the report and for `pnlm bench`."""

from typing import Any, NamedTuple


class StageDescription(NamedTuple):
    """The name of a stage that runs, and its parameters as they were resolved for this image."""

    name: str
    parameters: dict[str, Any]

    @classmethod
    def of(cls, name: str, **parameters: Any) -> "StageDescription":
        """Round real numbers to six digits, which hides the rounding errors of their products."""
        return cls(
            name,
            {
                key: float(f"{value:.6g}") if isinstance(value, float) else value
                for key, value in parameters.items()
            },
        )
