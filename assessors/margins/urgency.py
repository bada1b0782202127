"""How urgent a boundary is, once its scaled distance and its trend are known.

A *level* is 0 for no alert, then 1, 2 and 3 for advisory, warning and critical.
"""

from gridmargin.assessors.limits.records import Boundary

# The time to the limit (s) that calls for each level, whatever the distance in MW.
_TIMES_S = ((3, 60.0), (2, 300.0), (1, 900.0))
# The scaled distance beyond which a steady limit does not keep each level. At five moves, ordinary movement
# would hardly reach it in a minute; at fifteen, hardly in ten.
_MOVES = ((3, 5.0), (2, 15.0), (1, 50.0))
# A branch or corridor this near its limit stays an advisory, however steady: one switching could break it.
_THIN_HEADROOM = 0.1
# Limits are tracked to twice the lowest level's thresholds, which leaves room for hysteresis.
LONGEST_TIME_S = 2 * _TIMES_S[-1][1]
FARTHEST_MOVES = 2 * _MOVES[0][1]


def alert_level(boundary: Boundary, level_by_mw: int, slack: float = 1.0) -> int:
    """Lower the level that the distance in MW calls for if the limit is steady, and raise it if it closes.

    To ask whether a standing alert may stay, pass a `slack` between 1 and 2: it widens every threshold.
    """
    time_s, moves = boundary.time_to_limit_s, boundary.scaled_distance
    by_time = 0 if time_s is None else next((level for level, most in _TIMES_S if time_s <= most * slack), 0)
    if moves is None:
        return max(level_by_mw, by_time)
    by_moves = next((level for level, most in _MOVES if moves <= most * slack), 0)
    # Every voltage is within a tenth of its limit, so for voltages the least level is always an advisory.
    thin = abs(boundary.limit - boundary.value) <= _THIN_HEADROOM * slack * abs(boundary.limit)
    return max(min(level_by_mw, max(by_moves, int(thin))), by_time)
