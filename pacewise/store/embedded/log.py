"""The embedded server's log: postgres.log, cut back to postgres.log.1 when it passes the limit."""

import os
import threading
from contextlib import suppress
from pathlib import Path

LIMIT_BYTES = 4 * 1024 * 1024
_CHECK_SECONDS = 5


class ServerLog:
    """A file and not a pipe, so that a frozen or killed parent never holds the server up."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
        self._trim()
        self._opened_at = os.fstat(self.descriptor).st_size
        self._closed = threading.Event()
        self._trimmer = threading.Thread(target=self._keep_trimmed, name="postgres-log", daemon=True)
        self._trimmer.start()

    def last_lines(self) -> str:
        text = self.path.read_bytes()[self._opened_at :].decode(errors="replace")
        return "\n".join(text.splitlines()[-8:])

    def close(self) -> None:
        self._closed.set()
        self._trimmer.join()
        os.close(self.descriptor)

    def _keep_trimmed(self) -> None:
        while not self._closed.wait(_CHECK_SECONDS):
            self._trim()

    def _trim(self) -> None:
        size = os.fstat(self.descriptor).st_size
        if size <= LIMIT_BYTES:
            return
        newest = os.pread(self.descriptor, LIMIT_BYTES, size - LIMIT_BYTES)
        os.ftruncate(self.descriptor, 0)
        self._opened_at = 0
        # On a full disk the old lines are lost, and trimming goes on.
        with suppress(OSError):
            self.path.with_name(f"{self.path.name}.1").write_bytes(newest)
