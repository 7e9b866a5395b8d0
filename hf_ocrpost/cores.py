"""How many cores and threads this process may use."""

import os
import sys


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def count_threads() -> int:
    """As many as torch would use."""
    if torch := sys.modules.get("torch"):
        return torch.get_num_threads()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(int(asked), count_cores()) if asked.isdecimal() and int(asked) else count_cores()
