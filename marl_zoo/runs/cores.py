"""Using no more threads than other programs leave cores for.

Torch's threads spin while they wait for each other, so a run with more threads than free cores is
several times slower. Making them sleep instead would slow a lone run.
"""

import time

import psutil
import torch

_SECONDS = 0.2  # Between looks. The system counts idle time in hundredths.


class FreeCores:
    def __init__(self, fixed: bool = False) -> None:
        """`fixed` leaves the threads as they are, for a user who has given their number."""
        self._most = torch.get_num_threads()
        self._before = _times()
        self._follows = self._most > 1 and not fixed

    def follow(self) -> None:
        """Set torch's threads to the cores that were ours or idle since the last look."""
        if self._follows and time.monotonic() - self._before[0] >= _SECONDS:
            before = self._before
            self._before = _times()
            elapsed, usable = (now - then for now, then in zip(self._before, before, strict=True))
            torch.set_num_threads(min(max(round(usable / elapsed), 1), self._most))


def _times() -> tuple[float, float]:
    """The clock, and the seconds for which cores have been idle or at work for this process."""
    system = psutil.cpu_times()
    # A virtual machine's host takes "steal" from all its programs alike.
    spare = sum(getattr(system, kind, 0) for kind in ("idle", "iowait", "steal"))
    return time.monotonic(), spare + time.process_time()
