"""A watched folder. Each file that arrives ends up under `done` or, with its reason, under `set-aside`."""

import logging
import time
from abc import abstractmethod
from pathlib import Path

from te_chain.client.service import Service
from te_chain.core.errors import InputError

SETTLE_S = 2.0
_UNFINISHED = (".tmp", ".part", ".partial", ".filepart", ".crdownload")


class Inbox:
    """Holds each handled file in a numbered folder, so that it keeps its name and its place in the order.

    A file is ready once it has not changed for `settle_s` seconds.
    """

    def __init__(self, folder: Path, settle_s: float = SETTLE_S) -> None:
        self.folder, self._settle_s = folder, settle_s
        self._done, self._aside = folder / "done", folder / "set-aside"
        folder.mkdir(parents=True, exist_ok=True)

    def ready(self) -> list[Path]:
        """Returns the files that wait, oldest first."""
        arrivals = []
        for path in self.folder.iterdir():
            if path.is_file() and not path.name.startswith((".", "~$")) and path.suffix not in _UNFINISHED:
                status = path.stat()
                if not 0 <= time.time() - status.st_ctime < self._settle_s:
                    arrivals.append((status.st_mtime_ns, path))
        return [path for _, path in sorted(arrivals)]

    def accepted(self) -> list[Path]:
        """Returns the files under `done`, in the order in which they came."""
        return _numbered_files(self._done)

    def rejected(self) -> list[Path]:
        """Returns the files that are still under `set-aside`."""
        return [path for path in _numbered_files(self._aside) if not path.name.endswith(".reason.txt")]

    def accept(self, path: Path, note: str = "") -> None:
        """Moves a file to `done`. `note_of` names the file that then holds the note."""
        target = _next_folder(self._done) / path.name
        if note:
            self.note_of(target).write_text(note, encoding="utf-8")
        path.replace(target)

    def reject(self, path: Path, reason: str) -> None:
        """Moves a file to `set-aside`, with the reason beside it."""
        target = _next_folder(self._aside) / path.name
        target.with_name(f"{path.name[:200]}.reason.txt").write_text(reason + "\n", encoding="utf-8")
        path.replace(target)

    @staticmethod
    def note_of(accepted: Path) -> Path:
        """Returns where an accepted file's note is kept."""
        return accepted.with_name(".note")


class FolderService(Service):
    """Takes the files of an inbox in turn. A file stays where it is while the chain cannot be reached."""

    def __init__(self, inbox: Inbox) -> None:
        super().__init__()
        self.inbox = inbox

    @abstractmethod
    def take(self, path: Path) -> str:
        """Acts on a file, and returns a note to keep with it. A bad file raises InputError before any act."""

    def step(self) -> bool:
        for path in self.inbox.ready():
            try:
                note = self.take(path)
            except InputError as error:
                self.inbox.reject(path, str(error))
                self.log("set_aside", logging.WARNING, file=str(path), error=str(error))
            else:
                self.inbox.accept(path, note)
                self.log("accepted", file=str(path))
            return True
        return False


def _numbered_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("[0-9]*/[!.]*"))


def _next_folder(parent: Path) -> Path:
    number = max((int(path.name) for path in parent.glob("*") if path.name.isdecimal()), default=0) + 1
    (folder := parent / f"{number:06}").mkdir(parents=True)
    return folder
