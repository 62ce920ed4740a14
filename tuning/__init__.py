"""The sweep service. Its public interface is the `nnag` command and the names in `__all__`."""

from nnag.errors import InputError
from tuning.api import load_results, run_sweep
from tuning.core.errors import SweepError

__all__ = ["InputError", "SweepError", "load_results", "run_sweep"]
