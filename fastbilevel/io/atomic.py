"""Output that replaces no input, and appears whole or not at all."""

import errno
import os
import platform
import shutil
import signal
import sys
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from fastbilevel.errors import InputError
from fastbilevel.inputs.origins import files_of

if sys.platform != "win32":
    import fcntl

PathLike = str | os.PathLike[str]

_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_SCRATCH_PREFIX = ".partial-"
_REPLACED_SUFFIX = ".old"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_TRIAL_BYTES = 2**22
_unfinished: dict[Path, int] = {}  # each scratch folder, with the process that owns it


def check_output(path: PathLike, inputs: object = (), replace_folder: bool = False) -> Path:
    """Refuse an output that cannot be written or would harm `inputs`; return where it will lie.

    `inputs` are paths, patterns and objects, as `files_of` takes them. Files are compared by
    identity, so no spelling or link gets past.
    """
    name = os.path.expanduser(path)
    target = Path(os.path.realpath(name))
    if reason := _harm_to_inputs(target, files_of(inputs)) or _obstacle(
        target, name, replace_folder
    ):
        raise InputError(f"cannot write {name}: {reason}")
    return target


@contextmanager
def atomic_output(
    path: PathLike, inputs: object = (), replace_folder: bool = False
) -> Iterator[Path]:
    """Yield a scratch path of the same name, and move it to `path` if the block succeeds.

    A symbolic link is written through, and a file that is replaced passes on its permissions.
    What killed writes left in the same folder is cleared first.
    """
    target = check_output(path, inputs, replace_folder)
    name = Path(path).name
    unhandled = [number for number in _TERMINATING if signal.getsignal(number) is signal.SIG_DFL]
    scratch = None
    _clear_abandoned(target.parent)
    with _signal_handler(unhandled, _terminate):
        try:
            with uninterrupted():
                scratch = Path(tempfile.mkdtemp(prefix=_SCRATCH_PREFIX, dir=target.parent))
                _unfinished[scratch] = os.getpid()
            with _marked_in_use(scratch):
                yield scratch / name
                with uninterrupted():
                    _replace(target, scratch / name)
        except OSError as error:
            if scratch is not None and not str(error.filename or scratch).startswith(str(scratch)):
                raise
            cause = error
            if scratch is not None and error.errno not in _NO_ROOM:
                cause = _lack_of_room(scratch, name) or error
            if not cause.strerror:
                raise
            # It names the scratch file, or none at all.
            failure = type(cause)(f"cannot write {path}: {cause.strerror}")
            failure.errno = cause.errno
            raise failure from error
        finally:
            if scratch is not None:
                with uninterrupted():
                    shutil.rmtree(scratch, ignore_errors=True)
                    del _unfinished[scratch]


def _lack_of_room(scratch: Path, name: str) -> OSError | None:
    """NetCDF does not say why a write failed, so try to make the unfinished file longer."""
    unfinished = scratch / name
    try:
        with open(unfinished if unfinished.is_file() else scratch / f"{name}.trial", "ab") as file:
            file.write(os.urandom(_TRIAL_BYTES))  # which no file system can compress
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        return error if error.errno in _NO_ROOM else None
    return None


def _mark_name() -> str:
    """It differs between machines, since some shared file systems keep their locks apart."""
    return f".fastbilevel-writing-{zlib.crc32(platform.node().encode(errors='replace')):08x}"


@contextmanager
def _marked_in_use(scratch: Path) -> Iterator[None]:
    """Hold a lock on a file in the folder. The system lets go of it however the process ends."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            with suppress(OSError):  # without locks there is no mark, and nothing is cleared
                unnamed = scratch / f"{_mark_name()}.new"
                fcntl.flock(stack.enter_context(unnamed.open("wb")), fcntl.LOCK_EX | fcntl.LOCK_NB)
                unnamed.rename(scratch / _mark_name())
        yield


def _clear_abandoned(folder: Path) -> None:
    """Remove the scratch folders of this user's killed writes: marked ones that nobody locks."""
    if sys.platform == "win32":
        return
    for scratch in folder.glob(f"{_SCRATCH_PREFIX}*"):
        with suppress(OSError):  # no mark, or a write that goes on
            if scratch in _unfinished or scratch.is_symlink():
                continue
            if scratch.stat().st_uid != os.getuid():
                continue
            with open(scratch / _mark_name(), "r+b") as mark:
                fcntl.flock(mark, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # A write that was killed as it swapped two folders left the only copy of both here.
            if not any(scratch.glob(f"*{_REPLACED_SUFFIX}")):
                shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and termination until the block ends."""
    held: list[int] = []
    try:
        with _signal_handler([signal.SIGINT, *_TERMINATING], lambda number, _: held.append(number)):
            yield
    finally:
        for number in dict.fromkeys(held):
            signal.raise_signal(number)


def _harm_to_inputs(target: Path, inputs: Iterable[Path]) -> str | None:
    itself = _identity(target)
    around = set(map(_identity, target.parents))
    for source in inputs:
        if (identity := _identity(source)) is None:
            continue
        if identity == itself:
            return f"it is one of the inputs ({source}); write to another name"
        if identity in around:
            return f"it lies within the input {source}; write to another folder"
        if target.is_dir() and itself in map(_identity, source.resolve().parents):
            return f"it holds the input {source}; write to another name"
    return None


def _identity(path: Path) -> tuple[int, int] | Path | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def _obstacle(target: Path, name: str, replace_folder: bool) -> str | None:
    if not os.path.isdir(target.parent):
        return f"there is no folder {target.parent if os.path.islink(name) else Path(name).parent}"
    if not os.access(target.parent, os.W_OK | os.X_OK):
        return "its folder is read-only"
    try:
        target.stat()
    except FileNotFoundError:
        return None
    except OSError as error:  # a name that is too long, or a loop of links
        return error.strerror
    if target.is_dir() and not replace_folder:
        return "it is a folder; remove it or pick another name"
    if not (target.is_file() or target.is_dir()):
        return "it is a device or a pipe, not a file"
    return None if os.access(target, os.W_OK) else "it is read-only"


def _replace(target: Path, new: Path) -> None:
    if target.exists() and target.is_dir() == new.is_dir():
        if hasattr(os, "chown"):
            with suppress(OSError):  # a group that the user is not in
                os.chown(new, -1, target.stat().st_gid)
        with suppress(OSError):  # a file system without permissions
            shutil.copymode(target, new)
    if not (target.exists() and new.is_dir()):
        os.replace(new, target)
        return
    old = new.with_name(f"{new.name}{_REPLACED_SUFFIX}")
    os.replace(target, old)
    try:
        os.replace(new, target)
    except OSError:
        os.replace(old, target)
        raise


@contextmanager
def _signal_handler(numbers: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Only the main thread may set a handler, and only one set by Python can be put back."""
    former = {}
    if threading.current_thread() is threading.main_thread():
        for number in numbers:
            if signal.getsignal(number) is not None:
                former[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, previous in former.items():
            signal.signal(number, previous)


def _terminate(number: int, _: Any) -> None:
    """Clear up, then end as the signal would have ended the process."""
    for scratch, owner in list(_unfinished.items()):
        if owner == os.getpid():  # not a forked child, whose parent still writes
            shutil.rmtree(scratch, ignore_errors=True)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # the first process of a container ignores its default action
