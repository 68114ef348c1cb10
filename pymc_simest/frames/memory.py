"""Refusing a design that cannot fit in memory, before any of it is allocated."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

_COPIES = 4  # of the design, while the model is built


def _usable_bytes() -> float:
    """Return the machine's memory, or what is left under the process's limit if that is less."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page, in_use = os.sysconf("SC_PAGE_SIZE"), 0
    with suppress(OSError):
        in_use = page * int(Path("/proc/self/statm").read_text().split()[0])
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    left = math.inf if limit == resource.RLIM_INFINITY else limit - in_use
    return min(page * os.sysconf("SC_PHYS_PAGES"), left)


def require_room(lengths: dict[str, int], remedy: str) -> None:
    """Refuse an array of numbers whose axes, by name, have these lengths."""
    needed = 8 * _COPIES * math.prod(max(int(x), 1) for x in lengths.values())
    if needed > 2**27 and needed > (usable := _usable_bytes()):
        shape = " x ".join(f"{count:,} {name}" for name, count in lengths.items())
        raise ValueError(
            f"A design of {shape} takes about {needed / 2**30:,.1f} GiB to build, and the limit "
            f"here is {usable / 2**30:.1f} GiB. {remedy}"
        )
