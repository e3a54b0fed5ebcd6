"""Checkpointing to disk, so that the memory of an adjoint does not grow with the number of time steps."""

import pickle
import tempfile
from typing import Any

from firecardiac.errors import OutputError


class DiskCheckpoints:
    """A list whose items are kept in a nameless temporary file, in the folder that TMPDIR names.

    The file has only this process's own data, and disappears with it.
    """

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="firecardiac-")  # noqa: SIM115
        self._starts = [0]

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, index: int) -> Any:
        self._file.seek(self._starts[range(len(self))[index]])
        return pickle.load(self._file)

    def __del__(self) -> None:
        self._file.close()

    def append(self, item: object) -> None:
        """Write an item to the end of the file."""
        try:
            self._file.seek(self._starts[-1])
            pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError as error:
            raise OutputError(
                f"{tempfile.gettempdir()}: cannot hold the adjoint's checkpoints: {error.strerror}. "
                "Set TMPDIR to a larger disk."
            ) from None
        self._starts.append(self._file.tell())
