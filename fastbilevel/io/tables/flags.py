"""Columns that say whether a sample counts, and whether anything was detected."""

import numpy as np

from fastbilevel.errors import join_names, warn
from fastbilevel.io.tables.cells import folded, is_missing, label_text, non_detect_limit
from fastbilevel.io.tables.numbers import Numbers
from fastbilevel.io.tables.table import Table

_YES = ("true", "t", "yes", "y", "1")
_NO = ("false", "f", "no", "n", "0")
_BY_WORD = {
    **dict.fromkeys(("ok", "good", "valid", "pass", "passed", "normal", "online"), "kept"),
    **dict.fromkeys(("value", "blank", "detected", "detect", "=", "j", "0"), "kept"),
    **dict.fromkeys(("<", "u", "uj"), "undetected"),
    **dict.fromkeys(("invalid", "bad", "missing", "rejected", "fault", "error"), "rejected"),
    **dict.fromkeys(("fail", "failed", "offline", "calibration", "calibrating"), "rejected"),
}
ICOS_FLAGS = {**dict.fromkeys("UOR", "kept"), **dict.fromkeys("NKH", "rejected")}
# What yes and no mean under a heading that asks a question.
_BY_ANSWER = {
    "valid": ("kept", "rejected"),
    "detected": ("kept", "undetected"),
    "censored": ("undetected", "kept"),
}


class Flags:
    """One column of flags. Codes with no agreed meaning get a warning, and change nothing."""

    def __init__(self, table: Table, column: int) -> None:
        item = table.labels[column]
        table.used[column] = "flag"
        cells, which = table.distinct(column)
        heading = item.name.lower()
        answers = next((pair for word, pair in _BY_ANSWER.items() if heading.endswith(word)), None)
        if heading.endswith(("invalid", "undetected", "not detected", "uncensored")) and answers:
            answers = answers[1], answers[0]
        flags = [label_text(cell) for cell in cells]
        meanings = [_meaning(folded(flag), answers) for flag in flags]
        if item.rule:
            meanings = [item.rule.meaning(flag) for flag in flags]
        elif "O" in flags and ICOS_FLAGS.keys() >= set(flags):
            meanings = [ICOS_FLAGS[flag] for flag in flags]
        elif "U" in flags and "kept" not in meanings and "flag" in heading:
            warn(
                f"{item.text} = U is taken as a non-detect, as laboratories use it; if it marks "
                f"good data, as in ICOS files, give {table.options.ask('columns', {'flag': None})}"
            )
        unknown = [flag for flag, meaning in zip(flags, meanings, strict=True) if meaning is None]
        if unknown and len(set(flags)) > 1:
            warn(
                f"rows with {item.text} = {join_names(unknown, most=4)} are used "
                f"like the others; keep only the good ones with {table.options.ask('where')}"
            )
        self._undetected = np.array([meaning == "undetected" for meaning in meanings])[which]
        self.rejected = np.array([meaning == "rejected" for meaning in meanings])[which]
        if count := self.rejected.sum():
            table.notes.append(f"{count} rows are left out, as {item.text} marks them as bad")

    def apply(self, samples: Numbers, columns: list[int]) -> None:
        """Laboratories write a non-detect as its limit, with "<" or "U" in the next column."""
        below = np.flatnonzero(self._undetected)[:, None], columns
        stated = samples.undetected[below]
        samples.limits[below] = np.where(stated, samples.limits[below], samples.values[below])
        samples.values[below] = 0.0
        samples.undetected[below] = True
        rejected = np.flatnonzero(self.rejected)[:, None], columns
        samples.values[rejected] = samples.limits[rejected] = np.nan


def _meaning(flag: str, answers: tuple[str, str] | None) -> str | None:
    if answers and flag in _YES + _NO:
        return answers[flag in _NO]
    if non_detect_limit(flag) is not None:
        return "undetected"
    return _BY_WORD.get(flag.rstrip("."), "kept" if is_missing(flag) else None)
