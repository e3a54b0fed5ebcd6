"""Results of slow work on a cell model, kept on disk beside the compiled kernels."""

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
    """The code of the cell models, and the versions of the libraries that read and solve them."""
    sources = sorted(path for path in Path(__file__).parent.rglob("*") if path.suffix in (".py", ".c"))
    versions = [found.version for name in _LIBRARIES for found in metadata.distributions(name=name)]
    content = b"".join(source.read_bytes() for source in sources)
    return hashlib.sha256(content + repr(versions).encode()).hexdigest()


def fingerprint(*parts: object) -> str:
    """A short text that changes with any of the parts, and with the software and the processor."""
    return hashlib.sha256(repr((_software(), toolchain(), parts)).encode()).hexdigest()[:32]


def cached(key: str, work: Callable[[], Any]) -> Any:
    """What `work` gave for this `fingerprint` before, or else its result now. That has to fit in JSON."""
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
