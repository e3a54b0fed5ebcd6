"""A disk cache, beside the compiled kernels, for expensive computations on an ionic model."""

import hashlib
import json
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from firecardiac.core.compiler import cache_folder, toolchain

_LIBRARIES = ("libcellml", "myokit", "numpy", "scipy")


@cache
def _software() -> str:
    """Return a hash of the ionic models' code, and of the versions of the libraries that they use."""
    sources = sorted(path for path in Path(__file__).parent.rglob("*") if path.suffix in (".py", ".c"))
    versions = [found.version for name in _LIBRARIES for found in metadata.distributions(name=name)]
    content = b"".join(source.read_bytes() for source in sources)
    return hashlib.sha256(content + repr(versions).encode()).hexdigest()


def fingerprint(*parts: object) -> str:
    """Return a cache key that depends on all of the parts, on the software and on the processor."""
    return hashlib.sha256(repr((_software(), toolchain(), parts)).encode()).hexdigest()[:32]


def cached(key: str, work: Callable[[], Any]) -> Any:
    """Return the result stored under a `fingerprint`, or else call `work` and store its result as JSON."""
    path = cache_folder() / f"{key}.json"
    with suppress(OSError, ValueError):
        return json.loads(path.read_text(encoding="utf-8"))
    text = json.dumps(work())
    # A cache that cannot be written only costs time.
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", encoding="utf-8", dir=path.parent, delete=False) as file:
            file.write(text)
        os.replace(file.name, path)
    return json.loads(text)
