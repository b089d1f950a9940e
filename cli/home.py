"""The folder where `pacewise up` keeps its data and generated secrets, readable by its owner alone."""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from pacewise.errors import SetupError

_OWN_NAMES = {
    *("admin-key", "secret-key", "other-secret-key", "retired-secret-keys"),
    *("database", "up.lock", "url", "workspace"),
}


class Home:
    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().absolute()

    @classmethod
    def find(cls, explicit: Path | None = None) -> Self:
        if chosen := explicit or os.environ.get("PACEWISE_HOME"):
            return cls(Path(chosen))
        data = os.environ.get("XDG_DATA_HOME", "")
        return cls(Path(data if os.path.isabs(data) else "~/.local/share", "pacewise"))

    @property
    def database(self) -> Path:
        return self.path / "database"

    def keeps_secret_key(self) -> bool:
        """Whether the key in use is this home's, and not one from the environment."""
        return not os.environ.get("PACEWISE_SECRET_KEY") and self.read("secret-key") is not None

    def create(self) -> None:
        """A folder that also holds other things keeps its mode; each file of ours is private anyway."""
        with self._explained("create"):
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if self.path.stat().st_uid == os.geteuid() and _OWN_NAMES.issuperset(os.listdir(self.path)):
                self.path.chmod(0o700)

    @contextmanager
    def lock(self) -> Iterator[None]:
        """The kernel drops the lock when its process ends, so none is ever stale."""
        self.create()
        with self._explained("lock"):
            descriptor = os.open(self.path / "up.lock", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        try:
            with self._explained("lock"):
                self._take(descriptor)
            yield
        finally:
            os.close(descriptor)

    def read(self, name: str) -> str | None:
        """The text without the white space round it; None if there is none."""
        with self._explained("read"):
            try:
                return (self.path / name).read_text(encoding="utf-8").strip() or None
            except FileNotFoundError:
                return None

    def write(self, name: str, text: str) -> None:
        with self._writing() as folder:
            self._replace(folder, name, text)

    def rename(self, name: str, new_name: str) -> None:
        with self._writing() as folder:
            (self.path / name).replace(self.path / new_name)
            os.fsync(folder)

    def secret(self, name: str, generate: Callable[[], str]) -> str:
        """Generate it on first use. Processes that race all get the same one."""
        if known := self.read(name):
            return known
        generated = generate()
        with self._writing() as folder:
            if known := self.read(name):
                return known
            self._replace(folder, name, generated)
        return generated

    def _take(self, lock: int) -> None:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            pid = self.read("up.lock") or "unknown"
            raise SetupError(
                f"Pacewise is already running on the home {self.path} (pid {pid}). "
                "Stop it, or choose another home with --home."
            ) from None
        os.ftruncate(lock, 0)
        os.write(lock, str(os.getpid()).encode())

    @contextmanager
    def _writing(self) -> Iterator[int]:
        self.create()
        with self._explained("write to"):
            folder = os.open(self.path, os.O_RDONLY)
            try:
                fcntl.flock(folder, fcntl.LOCK_EX)
                yield folder
            finally:
                os.close(folder)

    def _replace(self, folder: int, name: str, text: str) -> None:
        draft = self.path / f".{name}.new"
        draft.unlink(missing_ok=True)
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path / name)
        os.fsync(folder)

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (OSError, UnicodeError) as error:
            raise SetupError(
                f"Cannot {verb} the home {self.path}: {error}. "
                "Repair that, or choose another home with --home or PACEWISE_HOME."
            ) from error
