"""Numbers as spreadsheets and people in different countries write them."""

import math
import re
from datetime import datetime, timezone
from pathlib import Path

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.readers.tables.dialect import SPREADSHEET_ERROR

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?"}
_TO_ASCII = str.maketrans({"−": "-", "–": "-", "'": "", "’": "", " ": "", "\xa0": "", "\u202f": ""})
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}((?P=mark)\d{3})*")  # as in 1,234,567
_TWO_NUMBERS = re.compile(r"\d +(?!\d{3}(?!\d))[\d.]|[.,]\d+ +\d+[.,]")
_CLOCK = re.compile(r"(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")
_DATE = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)([.,]\d+)?\s*(Z|[+-]\d\d:\d\d)?")


class Numbers:
    """Reads one table's cells, and makes sure that they agree on the decimal mark."""

    def __init__(self) -> None:
        self._examples: dict[str, str] = {}  # a cell for each decimal mark that was seen
        self._surely_decimal = False

    def check_no_thousands(self, path: Path) -> None:
        """Refuse a cell such as 1,500, if no other shows that the comma is a decimal mark."""
        if "," in self._examples and not self._surely_decimal:
            raise InputError(
                f"{path}: the comma in {self._examples[',']!r} is ambiguous. Use a decimal point, "
                "and no thousands separator"
            )

    def read(self, cell: str) -> float:
        """Return the cell's number, or NaN if it is empty. Raises ``ValueError`` with the cause."""
        text = cell.strip()
        if text.lower() in _MISSING:
            return math.nan
        if ":" in text:
            return _seconds(text)
        if _TWO_NUMBERS.search(text):  # a space may only set off thousands
            raise ValueError("is not a number")
        text = text.removeprefix("=").strip('"').translate(_TO_ASCII)
        text = _without_thousands_marks(text)
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            raise ValueError("is not a number") from None
        if decimal_mark := re.search(r"[.,]", text):
            self._note_decimal_mark(decimal_mark[0], cell)
            if not _GROUPED.fullmatch(text):
                self._surely_decimal = True
        return value

    def _note_decimal_mark(self, mark: str, cell: str) -> None:
        """Record that ``cell`` has this decimal ``mark``. Refuse it if another cell differs."""
        self._examples.setdefault(mark, cell.strip())
        if len(self._examples) > 1:
            raise ValueError(
                f"is ambiguous, because the table has both {self._examples['.']} and "
                f"{self._examples[',']}. Use one decimal mark, and no thousands separator"
            )


def is_number(cell: str) -> bool:
    """Whether the cell holds a number."""
    try:
        return not math.isnan(Numbers().read(cell))
    except ValueError:
        return False


def is_text(cell: str) -> bool:
    """Whether the cell holds words, and not a number, a gap or a spreadsheet's error."""
    text = cell.strip()
    if text.lower() in _MISSING or re.match(SPREADSHEET_ERROR, text):
        return False
    return any(map(str.isalpha, text)) and not is_number(text)


def _without_thousands_marks(text: str) -> str:
    """Return 1,234.5 as 1234.5, and 1.234.567 as 1234567. A single mark counts as decimal."""
    marks = re.findall(r"[.,]", text)
    if len(marks) < 2:
        return text
    has_decimal_mark = marks[-1] != marks[0]
    whole_part = text[: text.rindex(marks[-1])] if has_decimal_mark else text
    if not _GROUPED.fullmatch(whole_part):
        raise ValueError("is not a number")
    return text.replace(marks[0], "")


def _seconds(text: str) -> float:
    """Return a time of day as seconds since midnight, or a date and time as epoch seconds."""
    if clock := _CLOCK.fullmatch(text):
        hours, minutes, seconds = clock.groups()
        return 3600 * float(hours) + 60 * float(minutes) + float(seconds.replace(",", "."))
    if date := _DATE.fullmatch(text):
        to_the_second, fraction, zone = date.groups(default="")
        moment = datetime.fromisoformat(to_the_second + zone.replace("Z", ""))
        whole_seconds = moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()
        return whole_seconds + float(fraction.replace(",", ".") or 0)
    raise ValueError("is neither a number nor an ISO 8601 time")
