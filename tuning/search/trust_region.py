"""The box around a search's best trial in which the next one is looked for."""

from dataclasses import dataclass

_FIRST, _LEAST, _MOST = 1.5, 0.25, 6.0
_GROWTH, _SHRINKAGE = 1.5, 0.87
_AT_THE_EDGE = 0.7  # of the radius


@dataclass
class TrustRegion:
    """It grows while the best trial runs ahead, and shrinks while trials find nothing better."""

    dimensions: int
    radius: float = _FIRST  # in the frame of `Starts`

    def after_success(self, distance: float) -> None:
        """A trial so far from the best one has beaten it."""
        if distance > _AT_THE_EDGE * self.radius:
            self.radius = min(self.radius * _GROWTH, _MOST)

    def after_failure(self) -> None:
        """A trial has not. With more dimensions that says less."""
        self.radius *= _SHRINKAGE ** (2 / (self.dimensions + 1))
        if self.radius < _LEAST:  # this optimum is found, so look for another
            self.radius = 2 * _FIRST
