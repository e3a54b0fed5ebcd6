"""`memory` for the mechanics, on the largest box that eight ranks and their imports leave room for."""

import os
from typing import Any

from benchmarks.memory import MECHANICS, compared
from firecardiac.core.memory import memory_bytes

# The total over all eight ranks, with their halos and imports and a little to spare.
_BYTES_FOR_A_CELL = 12_000


def measure() -> dict[str, Any]:
    side = int(os.environ.get("SIDE") or (memory_bytes() / _BYTES_FOR_A_CELL / 6) ** (1 / 3))
    return compared("mechanics", MECHANICS, side)
