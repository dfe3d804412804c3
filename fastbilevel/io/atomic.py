"""Output that replaces no input, and appears whole or not at all."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from fastbilevel.errors import InputError
from fastbilevel.inputs.origins import files_of

PathLike = str | os.PathLike[str]

_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_unfinished: dict[Path, int] = {}  # each scratch folder, with the process that owns it


def check_output(path: PathLike, inputs: object = (), replace_folder: bool = False) -> Path:
    """Refuse an output that cannot be written or would harm `inputs`; return where it will lie.

    `inputs` are paths, patterns and objects, as `files_of` takes them. Files are compared by
    identity, so no spelling or link gets past.
    """
    name = os.path.expanduser(path)
    target = Path(os.path.realpath(name))
    if reason := _harm(target, files_of(inputs)) or _obstacle(target, name, replace_folder):
        raise InputError(f"cannot write {name}: {reason}")
    return target


@contextmanager
def atomic_output(
    path: PathLike, inputs: object = (), replace_folder: bool = False
) -> Iterator[Path]:
    """Yield a scratch path of the same name, and move it to `path` if the block succeeds.

    A symbolic link is written through, and a file that is replaced passes on its permissions.
    """
    target, name = check_output(path, inputs, replace_folder), Path(path).name
    unhandled = [number for number in _TERMINATING if signal.getsignal(number) is signal.SIG_DFL]
    scratch = None
    with _handling(unhandled, _terminate):
        try:
            with uninterrupted():
                scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=target.parent))
                _unfinished[scratch] = os.getpid()
            yield scratch / name
            with uninterrupted():
                _replace(target, scratch / name)
        except OSError as error:
            ours = scratch is None or str(error.filename or scratch).startswith(str(scratch))
            if not (ours and error.strerror):
                raise
            # It names the scratch file, or none at all.
            failure = type(error)(f"cannot write {path}: {error.strerror}")
            failure.errno = error.errno
            raise failure from error
        finally:
            if scratch is not None:
                with uninterrupted():
                    shutil.rmtree(scratch, ignore_errors=True)
                    del _unfinished[scratch]


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and termination until the block ends."""
    held: list[int] = []
    try:
        with _handling([signal.SIGINT, *_TERMINATING], lambda number, _: held.append(number)):
            yield
    finally:
        for number in dict.fromkeys(held):
            signal.raise_signal(number)


def _harm(target: Path, inputs: Iterable[Path]) -> str | None:
    itself, around = _identity(target), set(map(_identity, target.parents))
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
    old = new.with_name(f"{new.name}.old")
    os.replace(target, old)
    try:
        os.replace(new, target)
    except OSError:
        os.replace(old, target)
        raise


@contextmanager
def _handling(numbers: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Only the main thread may set a handler, and only one set by Python can be put back."""
    main = threading.current_thread() is threading.main_thread()
    former = {
        n: signal.signal(n, handler) for n in numbers if main and signal.getsignal(n) is not None
    }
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
