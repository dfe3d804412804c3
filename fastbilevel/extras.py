"""Optional dependencies, imported on first use."""

import importlib
import traceback
from typing import Any


class MissingExtraError(ImportError):
    """An optional dependency is not installed, or does not work."""


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"this needs {error.name}, from the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the fastbilevel checkout'
        ) from error
    except (MemoryError, Warning):
        raise
    except Exception as error:
        raise broken_library(failed_import(error) or module, error) from error


def failed_import(error: BaseException) -> str | None:
    """The library that was being imported when `error` arose. One library may load another."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_code.co_name == "<module>" and frame.f_globals.get("__package__"):
            return str(frame.f_globals["__package__"])
    return (error.name or "a library") if isinstance(error, ImportError) else None


def broken_library(module: str, error: BaseException) -> MissingExtraError:
    library = module.partition(".")[0]
    cause = " ".join(str(error).split())
    return MissingExtraError(
        f"{library} fails to load ({type(error).__name__}: {cause}): "
        "upgrade or reinstall it, and the libraries that it is built on"
    )
