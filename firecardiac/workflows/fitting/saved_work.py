"""A fit's folder, which keeps every expensive result so that a stopped fit can resume."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from firecardiac.case.identity import file_checksums, files_checksum
from firecardiac.case.schema.case import Case
from firecardiac.core.files import FORMAT, check_format, read_arrays, write_arrays, write_json
from firecardiac.core.parallel import Comm, on_root
from firecardiac.core.text import read_text
from firecardiac.errors import InputError
from firecardiac.workflows.fitting.motion_files import files_of

Arrays = dict[str, np.ndarray]


def fit_identity(case: Case) -> str:
    """Return a checksum of all that a fit's runs depend on, which its iterations and members are not."""
    assert case.fit
    values: dict[str, Any] = case.to_dict()
    del values["output"]["plots"], values["fit"]["max_iterations"], values["fit"]["tolerance"]
    values["fit"].pop("members", None)
    files = [files_checksum(files_of(own.file)) for own in case.fit.measurement if own.file]
    return hashlib.sha256(
        json.dumps([values, file_checksums(case), files], sort_keys=True).encode()
    ).hexdigest()[:16]


class SavedWork:
    """A store of results by the variables that they belong to.

    The optimisers are deterministic, so a resumed fit asks for the same results again, and gets them from
    here.

    Attributes:
        reused: The number of results that came from the folder.
    """

    def __init__(self, folder: Path, comm: Comm) -> None:
        self._folder = folder
        self._comm = comm
        self.reused = 0

    def open(self, identity: str, overwrite: bool) -> None:
        """Claim the folder for a fit with this identity. Call it on one rank.

        Raises:
            InputError: If it holds another fit, and is not to be overwritten.
        """
        record = self._folder / "identity.json"
        if record.exists() and not overwrite:
            try:
                stored = json.loads(read_text(record))
            except ValueError:
                raise InputError(f"{record}: is damaged. Start again with --overwrite.") from None
            check_format(record, stored.get("format"))
            if stored.get("identity") != identity:
                raise InputError(
                    f"{self._folder}: holds a fit of another case, or of other measurements. "
                    "Give another --folder, or start again with --overwrite."
                )
            return
        for path in (*self._folder.glob("saved/*.h5"), *self._folder.glob("members/member_*.toml")):
            path.unlink()
        (self._folder / "saved").mkdir(parents=True, exist_ok=True)
        write_json(record, {"format": FORMAT, "identity": identity})

    def result(self, kind: str, variables: np.ndarray, compute: Callable[[], Arrays]) -> Arrays:
        """Return the stored result of a kind for these variables, or compute and store it. Collective."""
        # Rounded, since another machine's arithmetic may differ in the last digits.
        name = hashlib.sha256((np.round(variables, 9) + 0.0).tobytes()).hexdigest()[:16]
        path = self._folder / "saved" / f"{kind}_{name}.h5"
        if stored := on_root(self._comm, lambda: read_arrays(path)[0] if path.exists() else None):
            self.reused += 1
            return stored
        arrays = compute()
        on_root(self._comm, lambda: write_arrays(path, arrays, {}, durable=True))
        return arrays
