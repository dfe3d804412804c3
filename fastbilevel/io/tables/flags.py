"""Columns that say whether a sample counts, and whether anything was detected."""

import numpy as np

from fastbilevel.errors import join_names, warn
from fastbilevel.io.tables.cells import folded, is_missing, non_detect_limit
from fastbilevel.io.tables.numbers import Numbers
from fastbilevel.io.tables.options import option
from fastbilevel.io.tables.table import Table

_YES, _NO = ("true", "t", "yes", "y", "1"), ("false", "f", "no", "n", "0")
_BY_WORD = {
    **dict.fromkeys(("ok", "good", "valid", "pass", "passed", "normal", "online"), "kept"),
    **dict.fromkeys(("value", "blank", "detected", "detect", "=", "j", "0"), "kept"),
    **dict.fromkeys(("<", "u", "uj"), "undetected"),
    **dict.fromkeys(("invalid", "bad", "missing", "rejected", "fault", "error"), "rejected"),
    **dict.fromkeys(("fail", "failed", "offline", "calibration", "calibrating"), "rejected"),
}
# What yes and no mean under a heading that asks a question.
_BY_ANSWER = {
    "valid": ("kept", "rejected"),
    "detected": ("kept", "undetected"),
    "censored": ("undetected", "kept"),
}


class Flags:
    """One column of flags. Codes with no agreed meaning get a warning, and change nothing."""

    def __init__(self, table: Table, column: int) -> None:
        cells = table.cells[:, column].tolist()
        heading = table.labels[column].name.lower()
        answers = next((pair for word, pair in _BY_ANSWER.items() if heading.endswith(word)), None)
        if heading.endswith(("invalid", "undetected", "not detected", "uncensored")) and answers:
            answers = answers[1], answers[0]
        meaning = {cell: _meaning(folded(cell), answers) for cell in dict.fromkeys(cells)}
        unknown = [cell for cell in meaning if meaning[cell] is None]
        if unknown and len(meaning) > 1:
            warn(
                f"rows with {table.labels[column].text} = {join_names(unknown, most=4)} are used "
                f"like the others; keep only the good ones with {option('where')}"
            )
        self._undetected = np.array([meaning[cell] == "undetected" for cell in cells])
        self._rejected = np.array([meaning[cell] == "rejected" for cell in cells])

    def apply(self, samples: Numbers) -> None:
        """Laboratories write a non-detect as its limit, with "<" or "U" in the next column."""
        flagged = self._undetected & ~samples.undetected
        samples.limits[flagged] = samples.values[flagged]
        samples.values[flagged], samples.undetected[flagged] = 0.0, True
        samples.values[self._rejected] = samples.limits[self._rejected] = np.nan


def _meaning(flag: str, answers: tuple[str, str] | None) -> str | None:
    if answers and flag in _YES + _NO:
        return answers[flag in _NO]
    if non_detect_limit(flag) is not None:
        return "undetected"
    return _BY_WORD.get(flag, "kept" if is_missing(flag) else None)
