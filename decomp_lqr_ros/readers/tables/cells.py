"""Numbers as spreadsheets and people in different countries write them."""

import math
import re
from datetime import datetime, timezone
from pathlib import Path

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.readers.tables.dialect import SPREADSHEET_ERROR

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?"}
_PLAINER = str.maketrans({"−": "-", "–": "-", "'": "", "’": "", " ": "", "\xa0": "", "\u202f": ""})
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}((?P=mark)\d{3})*")
_TWO_NUMBERS = re.compile(r"\d +(?!\d{3}(?!\d))[\d.]|[.,]\d+ +\d+[.,]")
_CLOCK = re.compile(r"(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")
_DATE = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)([.,]\d+)?\s*(Z|[+-]\d\d:\d\d)?")


class Numbers:
    """Reads one table's cells, and makes sure that they agree on the decimal mark."""

    def __init__(self) -> None:
        self._marks: dict[str, str] = {}
        self._surely_decimal = False

    def check_no_thousands(self, path: Path) -> None:
        """Refuse a cell such as 1,500, if no other shows that the comma is a decimal mark."""
        if "," in self._marks and not self._surely_decimal:
            raise InputError(
                f"{path}: the comma in {self._marks[',']!r} is ambiguous. Use a decimal point, "
                "and no thousands separator"
            )

    def read(self, cell: str) -> float:
        """The cell's number, or NaN if it is empty. Raises ``ValueError`` with the cause."""
        text = cell.strip()
        if text.lower() in _MISSING:
            return math.nan
        if ":" in text:
            return _seconds(text)
        if _TWO_NUMBERS.search(text):  # a space may only set off thousands
            raise ValueError("is not a number")
        text = text.removeprefix("=").strip('"').translate(_PLAINER)
        marks = re.findall(r"[.,]", text)
        if len(marks) > 1:  # digits in groups, perhaps before a decimal mark
            whole = text if marks[-1] == marks[0] else text[: text.rindex(marks[-1])]
            if not _GROUPED.fullmatch(whole):
                raise ValueError("is not a number")
            text = text.replace(marks[0], "")
            marks = [] if marks[-1] == marks[0] else marks[-1:]
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            raise ValueError("is not a number") from None
        if marks:
            self.note(marks[0], cell)
            self._surely_decimal |= not _GROUPED.fullmatch(text)
        return value

    def note(self, mark: str, cell: str) -> None:
        """Record that ``cell`` has ``mark`` as its decimal mark."""
        self._marks.setdefault(mark, cell.strip())
        if len(self._marks) > 1:
            raise ValueError(
                f"is ambiguous, because the table has both {self._marks['.']} and "
                f"{self._marks[',']}. Use one decimal mark, and no thousands separator"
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


def _seconds(text: str) -> float:
    if found := _CLOCK.fullmatch(text):
        return 3600 * float(found[1]) + 60 * float(found[2]) + float(found[3].replace(",", "."))
    if found := _DATE.fullmatch(text):
        moment = datetime.fromisoformat(found[1] + (found[3] or "").replace("Z", ""))
        whole = moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()
        return whole + float((found[2] or "0").replace(",", "."))
    raise ValueError("is neither a number nor an ISO 8601 time")
