"""The samplers that a sweep file may name. A new one is a class, and an entry here."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sampler:
    """One way to propose settings, and what a plan must know of it."""

    name: str
    # module:name of what makes it from a `SearchSetup`. Text, so that reading a file loads no
    # Optuna. None for the grid, whose settings the plan lists by itself.
    builder: str | None
    adapts: bool = False  # its proposals depend on the results so far
    fits_model: bool = False  # a Gaussian process, which is worth loading ahead of time

    def __str__(self) -> str:
        return self.name


AUTO = Sampler("auto", "tuning.search.auto:Auto", adapts=True, fits_model=True)
GRID = Sampler("grid", None)
SAMPLERS = {
    sampler.name: sampler
    for sampler in (
        AUTO,
        Sampler("tpe", "tuning.search.tpe:build_tpe", adapts=True),
        Sampler(
            "gp", "tuning.search.gaussian_process:GaussianProcess", adapts=True, fits_model=True
        ),
        Sampler("qmc", "tuning.search.sampling:QmcSampler"),
        Sampler("random", "tuning.search.sampling:RandomSampler"),
        GRID,
    )
}
