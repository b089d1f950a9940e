"""Each tenant's folder, for commands, handlers and agents' output."""

import os
import secrets
from contextlib import suppress
from pathlib import Path
from uuid import UUID

from pacewise.settings import Settings

_FOLDER = os.O_RDONLY | os.O_DIRECTORY


class WorkspaceError(Exception):
    """Its text is fit to show."""


def home(settings: Settings) -> Path:
    data = settings.env.get("XDG_DATA_HOME", "")
    usual = Path(data if os.path.isabs(data) else "~/.local/share", "pacewise")
    return Path(os.path.abspath(os.path.expanduser(settings.env.get("PACEWISE_HOME") or usual)))


def root(settings: Settings) -> Path:
    chosen = settings.env.get("PACEWISE_WORKSPACE", "").strip()
    return Path(os.path.abspath(os.path.expanduser(chosen))) if chosen else home(settings) / "workspace"


def folder(settings: Settings, tenant_id: UUID) -> Path:
    """Made on first use."""
    path = root(settings) / str(tenant_id)
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise WorkspaceError(
            f"The workspace cannot be made in {path.parent} ({error.strerror}); set PACEWISE_WORKSPACE."
        ) from None
    return path


def write(workspace: Path, name: str, content: bytes) -> None:
    """All or nothing. Each folder is opened from the one above it, so that no link is ever followed."""
    *folders, file = name.split("/")
    if name.startswith("/") or ".." in (*folders, file) or file in ("", ".") or not name.isprintable():
        raise WorkspaceError(f"{name[:200]!r} is not a file's path inside the workspace.")
    try:
        parent = os.open(workspace, _FOLDER)
        try:
            for part in filter(None, folders):
                with suppress(FileExistsError):
                    os.mkdir(part, dir_fd=parent)
                parent, above = os.open(part, _FOLDER | os.O_NOFOLLOW, dir_fd=parent), parent
                os.close(above)
            _replace(parent, file, content)
        finally:
            os.close(parent)
    except OSError as error:
        raise WorkspaceError(
            f"{name[:200]!r} cannot be written ({error.strerror}); links are not followed."
        ) from None


def _replace(parent: int, name: str, content: bytes) -> None:
    draft = f".draft-{secrets.token_hex(8)}"
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=parent), "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, name, src_dir_fd=parent, dst_dir_fd=parent)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(draft, dir_fd=parent)
