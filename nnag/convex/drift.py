"""How the coordinates that a sparse row leaves out move, so that a step need not visit them.

With e the rows' part of a gradient, g = l2·x + mean + e, and a step moves each coordinate by

    (x, v) ← A (x, v) + b (mean + e),    b = −(q, pending),  q = mix·pending + step

where the 2 × 2 matrix A is the same for all. The lazy kernel stores u, with (x, v) = M u + c·mean.
A step then changes only the *map* (M, c), and adds M⁻¹b·e to the u of the rows' own coordinates.

M loses rank as the steps go on, and u would lose its digits. So the steps are cut into *segments*,
each of which starts again from the identity.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from nnag.arrays import Floats
from nnag.convex.compiling import compiled
from nnag.convex.lanes import WIDTH

MAP = 6  # vectors: x's factors on u's two parts and on the mean, and then v's
PLANNED = MAP + 2  # a step's map is followed by M⁻¹b
_MOST_ERROR = 64.0  # in a segment, as a multiple of the rounding error of a dense step
_ROUNDING = 1e-8  # well above 2^-52 × _MOST_ERROR × the 2^15 steps that a segment can have
_LARGEST = 1e60  # of a map's entries and their inverses, so that u stays in range


@partial(compiled, cache=True)
def plan_drift(factors: Floats, l2: float) -> tuple[Floats, NDArray[np.bool_]]:
    """plan[draw, :, lane] has the map after that step, and M⁻¹b. It serves every seed.

    Also says of each step whether it ends a segment. Then e is added in the next, where M⁻¹b is b.
    """
    plan, ends = np.empty((len(factors), PLANNED, WIDTH)), np.zeros(len(factors), np.bool_)
    maps = np.empty((MAP, WIDTH))
    # How much of v a dense step would have added to x since the segment began, and of x to v.
    of_v, of_x = np.empty(WIDTH), np.empty(WIDTH)
    for draw in range(len(factors)):
        if draw == 0 or ends[draw - 1]:
            maps[:], of_v[:], of_x[:] = 0.0, 0.0, 1.0
            maps[0], maps[4] = 1.0, 1.0
        for lane in range(WIDTH):
            mix, step, pending = (
                factors[draw, 0, lane],
                factors[draw, 1, lane],
                factors[draw, 2, lane],
            )
            for part in range(3):
                x, v = maps[part, lane], maps[3 + part, lane]
                g = l2 * x + (1.0 if part == 2 else 0.0)
                v -= pending * g
                maps[part, lane], maps[3 + part, lane] = x + mix * (v - x) - step * g, v
            for part in range(MAP):
                plan[draw, part, lane] = maps[part, lane]
            of_v[lane] = min(of_v[lane] + abs(mix), 1.0)
            of_x[lane] += abs(pending) * l2
            xx, xv, vx, vv = maps[0, lane], maps[1, lane], maps[3, lane], maps[4, lane]
            q, determinant = mix * pending + step, xx * vv - xv * vx
            plan[draw, MAP, lane] = (xv * pending - vv * q) / determinant
            plan[draw, MAP + 1, lane] = (vx * q - xx * pending) / determinant
            # The entries of |M||M⁻¹|, which carry u's rounding into x and v. A NaN ends nothing.
            room = _MOST_ERROR * abs(determinant)
            if (
                abs(xx * vv) + abs(xv * vx) > room
                or abs(xx * xv) > room * of_v[lane]
                or abs(vx * vv) > room * of_x[lane]
                or abs(determinant) < 1 / _LARGEST
                or max(abs(xx), abs(xv), abs(vx), abs(vv)) > _LARGEST
            ):
                ends[draw] = True
        for lane in range(WIDTH if ends[draw] else 0):
            mix, step, pending = (
                factors[draw, 0, lane],
                factors[draw, 1, lane],
                factors[draw, 2, lane],
            )
            plan[draw, MAP, lane], plan[draw, MAP + 1, lane] = -(mix * pending + step), -pending
    return plan, ends


@partial(compiled, cache=True)
def round_as_dense(state: Floats, last_step: Floats, factors: Floats, l2: float) -> None:
    """After a watched step, give x and v the last digits that a dense step would have given them.

    The audit allows the rounding of one step's own terms. A lazy step rounds terms as large as a
    whole segment's. A value that is off by more than those explain is left for the audit to find.
    """
    for seed in range(len(state)):
        x, v, g = last_step[seed, 0], last_step[seed, 1], last_step[seed, 2]
        largest = np.zeros((3, WIDTH))
        for feature in range(len(x)):
            for lane in range(WIDTH):
                largest[0, lane] = max(largest[0, lane], abs(x[feature, lane]))
                largest[1, lane] = max(largest[1, lane], abs(v[feature, lane]))
                largest[2, lane] = max(largest[2, lane], abs(g[feature, lane]))
        mix, step, pending = factors[0], factors[1], factors[2]
        in_g = largest[2] + l2 * largest[0]
        in_v = largest[1] + np.abs(pending) * in_g
        in_x = largest[0] + np.abs(mix) * in_v + np.abs(step) * in_g
        for feature in range(len(x)):
            for lane in range(WIDTH):
                here, slope = x[feature, lane], g[feature, lane]
                ahead = v[feature, lane] - pending[lane] * slope
                moved = here + mix[lane] * (ahead - here) - step[lane] * slope
                if abs(state[seed, 0, feature, lane] - moved) <= _ROUNDING * in_x[lane]:
                    state[seed, 0, feature, lane] = moved
                if abs(state[seed, 1, feature, lane] - ahead) <= _ROUNDING * in_v[lane]:
                    state[seed, 1, feature, lane] = ahead
