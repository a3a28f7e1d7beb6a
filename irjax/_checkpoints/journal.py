"""A file of JSON lines that only grows, has one writer, and survives a write cut short."""

import json
import os
import re
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

import filelock

from irjax._warning import warn

VERSION = 1
_MAGIC = b'{"format":"irjax-checkpoint","version":'
_SEAL = b',"crc":"%08x"}\n'
_SEAL_LENGTH = len(_SEAL % 0)
_SYNC_SECONDS = 1.0


class Journal:
    """Opening and reading leave an existing file as it is. Only `append` changes it."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be the path of a file, got {path!r}.")
        self.path = os.path.realpath(os.path.expanduser(path))
        if os.path.isdir(self.path):
            raise IsADirectoryError(f"`checkpoint` {self.path} is a directory. Name a file in it.")
        self._end, self._torn, self._synced, self.damaged = 0, True, 0.0, 0
        with ExitStack() as stack:
            try:
                os.makedirs(os.path.dirname(self.path), exist_ok=True)
                stack.enter_context(filelock.FileLock(self.path + ".lock", timeout=0))
                self._file = stack.enter_context(open(self.path, "ab", buffering=0))
            except filelock.Timeout:
                raise RuntimeError(
                    f"`checkpoint` {self.path} is in use by another run. "
                    "Wait for that run to end, or choose another path."
                ) from None
            except OSError as error:
                error.add_note("irjax: `checkpoint` must be a path that can be written.")
                raise
            self._resources = stack.pop_all()

    def read(self) -> Iterator[dict[str, Any]]:
        """The intact records, of which the first is the header."""
        with open(self.path, "rb") as file:
            start = file.read(len(_MAGIC) + 20)
            self._check_format(start)
            file.seek(0)
            position = 0
            for line in file:
                position += len(line)
                if line[-_SEAL_LENGTH:] == _SEAL % zlib.crc32(line[:-_SEAL_LENGTH]):
                    self._end = position
                    yield json.loads(line)
                elif line.endswith(b"\n"):
                    self.damaged += 1
                    if not self._end:
                        raise ValueError(
                            f"The first line of `checkpoint` {self.path} is damaged, so its "
                            "problem is unknown. Restore the file, or choose another path."
                        )
        if self.damaged:
            warn(f"Skipped {self.damaged} damaged lines of {self.path}; their work is redone.")

    def append(self, record: dict[str, Any]) -> int:
        """Write one record, and give its size. The first gains the format and its version."""
        if not self._end:
            record = {"format": "irjax-checkpoint", "version": VERSION, **record}
        body = json.dumps(record, separators=(",", ":")).encode()[:-1]
        line = body + _SEAL % zlib.crc32(body)
        try:
            if self._torn:
                self._file.truncate(self._end)
            self._torn, rest = True, memoryview(line)
            while rest:
                rest = rest[self._file.write(rest) :]
            self._end, self._torn = self._end + len(line), False
            # The write is already safe from a killed process. This guards against a power cut.
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            error.add_note(
                f"irjax: `checkpoint` {self.path} could not be written. What it holds is intact: "
                "make room, and run the same call again."
            )
            raise
        return len(line)

    def close(self) -> None:
        with self._resources, suppress(OSError):
            os.fsync(self._file.fileno())

    def _check_format(self, start: bytes) -> None:
        version = re.match(rb'{"format": ?"irjax-checkpoint", ?"version": ?(\d+)', start)
        if version and int(version[1]) > VERSION:
            raise ValueError(
                f"`checkpoint` {self.path} has format version {int(version[1])}, and this irjax "
                f"reads up to version {VERSION}. Upgrade irjax, or choose another path."
            )
        if not _MAGIC.startswith(start[: len(_MAGIC)]):
            raise ValueError(
                f"`checkpoint` {self.path} exists and is not an irjax checkpoint. "
                "Choose another path."
            )
