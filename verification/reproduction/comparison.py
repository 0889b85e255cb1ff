"""One published figure beside ours."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Comparison:
    """``span`` is what the figure ranges over as the printed gains move within their rounding."""

    quantity: str
    published: float | str
    ours: float | str
    span: tuple[float, float] | None
    status: str
