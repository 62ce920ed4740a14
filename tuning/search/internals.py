"""The private parts of Optuna that nnag relies on. `test_internals.py` fails when they change."""

from typing import TYPE_CHECKING

import numpy as np
import optuna
from typing_extensions import override

from nnag.arrays import Floats

if TYPE_CHECKING:
    from optuna._gp.acqf import BaseAcquisitionFunc

_CANDIDATES, _REFINING_CANDIDATES = 256, 64
_REFINING_WIDTHS = (0.5, 0.15)  # as shares of the region's


class CandidateSampler(optuna.samplers.GPSampler):
    """Proposes the most promising of a few hundred candidates, which cover a small region.

    Optuna's own gradient ascents take half of a proposal's time, and have no public setting.
    """

    @override
    def _optimize_acqf(self, acqf: "BaseAcquisitionFunc", best_params: Floats | None) -> Floats:
        # Optuna invites subclasses to override this method, but does not promise to keep it.
        space = acqf.search_space  # in which a range runs from 0 to 1
        ranges = space.continuous_indices
        spread = candidates = space.sample_normalized_params(_CANDIDATES, self._rng.rng)
        if best_params is not None:
            candidates = np.vstack([spread, best_params])
        for width in _REFINING_WIDTHS:
            best = candidates[np.argmax(acqf.eval_acqf_no_grad(candidates))]
            candidates = np.tile(best, (1 + _REFINING_CANDIDATES, 1))
            moves = width * (spread[:_REFINING_CANDIDATES, ranges] - 0.5)
            candidates[1:, ranges] = np.clip(best[ranges] + moves, 0, 1)
        return candidates[np.argmax(acqf.eval_acqf_no_grad(candidates))]
