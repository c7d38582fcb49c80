"""How `--time-limit` is shared out, so that it holds for the whole command."""

import time
from argparse import Namespace

# The solvers leave at least the first share of the limit for the check, and for a large problem up to the
# second. Whatever still runs is cut off at the third beyond it, or so many seconds.
LEAST_RESERVE, MOST_RESERVE, GRACE, GRACE_SECONDS = 0.08, 0.4, 0.03, 0.3
REPORT_SECONDS = 3.0


class Clock:
    """Its times are in seconds from now, and None if there is no limit."""

    def __init__(self, arguments: Namespace) -> None:
        self.limit, self.started, self.made = arguments.time_limit, arguments.started, time.perf_counter()
        self.report = min(REPORT_SECONDS, MOST_RESERVE * (self.limit or 0.0)) * bool(arguments.report)

    def until_stop(self) -> float | None:
        if self.limit is None:
            return None
        # Checking a certificate takes about twice as long as reading its problem has.
        reserve = max(LEAST_RESERVE * self.limit, 2 * (time.perf_counter() - self.made))
        return self._left() - min(reserve, MOST_RESERVE * self.limit)

    def until_abort(self) -> float | None:
        return None if self.limit is None else self._left() + max(GRACE * self.limit, GRACE_SECONDS)

    def _left(self) -> float:
        return float(self.started + self.limit - self.report - time.perf_counter())
