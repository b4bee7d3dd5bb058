"""The trials finished so far, kept on disk so that an interrupted sweep can resume."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, Generic, TypeVar

import msgspec

from bidcast.experiments.trials import version
from bidcast.model.errors import InputError

NAME = "journal.jsonl"

Trial = TypeVar("Trial")
Result = TypeVar("Result")


class _JournalLine(msgspec.Struct):
    """The results of one batch, and what they are valid for."""

    version: str
    options: Any
    results: list[tuple[Any, Any]]


def prepare_folder(folder: Path) -> Path:
    """Make the folder for a journal, and refuse it now if nothing could be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except FileExistsError:
        raise InputError(f"{folder}: is a file, not a folder") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}") from None
    return folder


class Journal(Generic[Trial, Result]):
    """One line for each batch. Lines are only ever added, so a crash can tear only the last."""

    def __init__(
        self, folder: Path, options: object, trial: type[Trial], result: type[Result]
    ) -> None:
        self._path, self._trial, self._result = folder / NAME, trial, result
        self._options = msgspec.json.decode(msgspec.json.encode(options))  # as a line gives them

    def read(self) -> dict[Trial, Result]:
        """The results that this version made with these options. Others stay, unused."""
        results: dict[Trial, Result] = {}
        try:
            with self._path.open("rb") as lines:
                for line in lines:
                    with suppress(ValueError, msgspec.DecodeError):  # its trials run again
                        results |= self._results_in(line)
        except FileNotFoundError:
            pass
        except OSError as error:
            raise InputError(f"{self._path}: cannot read it: {error.strerror}") from None
        return results

    def add(self, results: Mapping[Trial, Result]) -> None:
        entry = _JournalLine(version(), self._options, list(results.items()))
        try:
            with self._path.open("ab") as stream:
                # The line end goes first, to close whatever a crash left open.
                stream.write((b"\n" if stream.tell() else b"") + msgspec.json.encode(entry))
        except OSError as error:
            raise InputError(f"{self._path}: cannot write it: {error.strerror}") from None

    def _results_in(self, line: bytes) -> dict[Trial, Result]:
        entry = msgspec.json.decode(line, type=_JournalLine)
        if (entry.version, entry.options) != (version(), self._options):
            return {}
        return {
            msgspec.convert(trial, self._trial): msgspec.convert(result, self._result)
            for trial, result in entry.results
        }
