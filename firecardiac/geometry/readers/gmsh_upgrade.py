"""Have Gmsh itself bring a file of version 1, 3 or 4.0 up to version 4.1."""

import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from firecardiac.errors import InputError
from firecardiac.installation import import_gmsh

# Gmsh runs as a script any file that it does not know by its first bytes, so it gets no others.
_OUTDATED = re.compile(rb"\$NOD\r?\n|\$MeshFormat\r?\n(3|3\.0|4|4\.0) ")
_SCRIPT = """
import sys, gmsh
gmsh.initialize(readConfigFiles=False)
gmsh.open(sys.argv[1])
for option, value in (("MshFileVersion", 4.1), ("Binary", 1), ("SaveAll", 1)):
    gmsh.option.setNumber("Mesh." + option, value)
gmsh.write(sys.argv[2])
"""


def is_outdated(raw: bytes) -> bool:
    """Whether a file's content is of a version that has to be upgraded."""
    return _OUTDATED.match(raw) is not None


def upgraded(raw: bytes) -> bytes:
    """The content in version 4.1, with its physical groups and without its arrays.

    Gmsh runs in a process of its own, since a damaged file can crash it. It works on a copy, since it would
    also run any .opt file beside the original.
    """
    import_gmsh()  # only for its message, if it cannot be loaded
    with TemporaryDirectory() as folder:
        old = Path(folder, "old.msh")
        new = Path(folder, "new.msh")
        old.write_bytes(raw)
        done = subprocess.run([sys.executable, "-P", "-c", _SCRIPT, old, new], capture_output=True)
        if done.returncode or not new.exists():
            cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2].replace(folder, "")
            raise InputError(
                f"is in an old Gmsh format, and Gmsh could not read it ({cause[:200] or 'it crashed'}). "
                "Export it again, as version 2.2 or 4.1."
            )
        return new.read_bytes()
