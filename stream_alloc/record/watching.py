"""Watches a folder of experiment files, and says which experiments it holds."""

import asyncio
import logging
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment, ExperimentError

logger = logging.getLogger(__name__)

LOOK_SECONDS = 1.0
_EDITORS_MARKS = (".", "#", "~")  # their locks and copies begin with one of these
_EDITED = (
    "%s was edited. Only [values] and [[feeds]] follow the file: put any other change in force "
    "with `stream-alloc amend`"
)

_Version = tuple[int, int, int]  # of a file: its inode, its size and when it last changed


@dataclass(eq=False)
class WatchedExperiment:
    """An experiment's file as it was last valid. Only its wiring may be used without `amend`."""

    path: Path
    experiment: Experiment
    fault: str | None = None  # why it is not running
    has_begun: bool | None = None  # False only if it is known to have no subjects
    _edited: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def name(self) -> str:
        return self.experiment.name

    async def next_edit(self) -> None:
        """Wait until `experiment` is replaced."""
        await self._edited.wait()

    def replace(self, experiment: Experiment) -> None:
        if experiment.model_dump() != self.experiment.model_dump():
            logger.warning(_EDITED, self.path)
        self.experiment = experiment
        self._edited.set()
        self._edited = asyncio.Event()


class ExperimentFiles:
    """Reads the files that are named, and each `*.toml` in the folders that are.

    It acts on a change only once two looks in a row agree. So it neither reads a file that is
    being written, nor drops an experiment whose file an editor has moved aside for a moment.
    """

    def __init__(self, paths: Sequence[Path]) -> None:
        self.folders = [path for path in paths if path.is_dir()]
        self.experiments: dict[str, WatchedExperiment] = {}
        self.faults: dict[Path, str] = {}  # of the files that are passed over
        self._named = [path for path in paths if path not in self.folders]
        self._unlisted: dict[Path, str] = {}  # the folders that cannot be read, and why
        self._read: dict[Path, tuple[_Version | None, Experiment | str]] = {}
        self._seen: dict[Path, _Version | None] = {}
        self._seen = self._versions()
        self._take(self._seen)
        # Files that have been passed over since the start, and whose experiments may have begun.
        self.hiding: set[Path] = set(self.faults)

    @property
    def is_one_file(self) -> bool:
        return not self.folders and len(self._named) == 1

    async def follow(self, after_look: Callable[[], None] = lambda: None) -> None:
        """Look at the files every second, until cancelled."""
        for fault in self.faults.values():
            logger.error("%s", fault)
        while True:
            after_look()
            await asyncio.sleep(LOOK_SECONDS)
            self.look()

    def look(self) -> None:
        """Bring `experiments` and `faults` up to date, and log each new fault."""
        known = self.faults
        earlier, self._seen = self._seen, self._versions()
        settled = {path: version for path, (version, _) in self._read.items()}
        for path in settled.keys() - self._seen.keys() - earlier.keys():
            del settled[path]
        settled |= dict(self._seen.items() & earlier.items())
        self._take(settled)
        self.hiding &= self.faults.keys()
        for path, fault in self.faults.items():
            if known.get(path) != fault:
                logger.error("%s", fault)

    def _versions(self) -> dict[Path, _Version | None]:
        paths, self._unlisted = list(self._named), {}
        for folder in self.folders:
            try:
                paths += [folder / name for name in _toml_files(folder)]
            except OSError as error:  # a lost mount must not stop every experiment
                self._unlisted[folder] = f"{folder}: {error.strerror}"
                paths += [path for path in self._seen if path.parent == folder]
        return {path: _version(path) for path in paths}

    def _take(self, versions: dict[Path, _Version | None]) -> None:
        before = self._read
        self._read = {}
        for path, now in versions.items():
            is_unchanged = path in before and before[path][0] == now
            self._read[path] = before[path] if is_unchanged else (now, self._load(path))
        self.faults = dict(self._unlisted)
        by_name: defaultdict[str, dict[Path, Experiment]] = defaultdict(dict)
        for path, (_, content) in self._read.items():
            if isinstance(content, str):
                self.faults[path] = content
            else:
                by_name[content.name][path] = content
        unreadable = set(self.faults)
        # An experiment whose file has become unreadable goes on as it was.
        for name, watched in list(self.experiments.items()):
            if name not in by_name and watched.path not in unreadable:
                del self.experiments[name]
        for name, files in by_name.items():
            self._choose(name, files, unreadable)

    def _load(self, path: Path) -> Experiment | str:
        """Read a file, or say what is wrong with it."""
        if path not in self._named and path.is_fifo():  # opening it would wait for a writer
            return f"{path}: it is a pipe, and not a file"
        try:
            return Experiment.load(path)
        except ExperimentError as error:
            return str(error)
        except UserError as error:
            return f"{path}: {error}"

    def _choose(self, name: str, files: dict[Path, Experiment], unreadable: set[Path]) -> None:
        """Take the file that is in use, or the only one, or the one named after the experiment."""
        watched = self.experiments.get(name)
        if watched and (watched.path in files or watched.path in unreadable):
            preferred = [watched.path]
        else:
            preferred = [path for path in files if len(files) == 1 or path.stem == name]
        chosen = preferred[0] if len(preferred) == 1 else None
        for path in files.keys() - {chosen}:
            remedy = f"only {chosen} is used" if chosen else f"keep one, or call one {name}.toml"
            self.faults[path] = f"{path}: another file is of the experiment {name!r}; {remedy}"
        if chosen is None or chosen not in files:
            return
        if watched is None:
            self.experiments[name] = WatchedExperiment(chosen, files[chosen])
            return
        watched.path = chosen
        if watched.experiment is not files[chosen]:
            watched.replace(files[chosen])


def _toml_files(folder: Path) -> list[str]:
    names = (name for name in os.listdir(folder) if not name.startswith(_EDITORS_MARKS))
    return sorted(name for name in names if name.lower().endswith(".toml"))


def _version(path: Path) -> _Version | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_size, status.st_ctime_ns
    return None
