"""How a line of a table falls into cells."""

import csv
import re

DELIMITERS = ("\t", ";", "|", ",", " ")

_SPACED_DECIMAL_COMMAS = re.compile(r"[-+\d,eE]+( +[-+\d,eE]*\d)+")

SPREADSHEET_ERROR = r"(#(N/[ABD]|NV\b|Н/Д|[¡¿]?[A-ZÀ-ÞА-Я/0]+[!?]|#{2,}(?=[,;\t]+[-−\d#]))|Err:\d+)"
"""A failed formula in the common languages, or the ### of a column that was too narrow."""


def is_comment(line: str) -> bool:
    """Whether the line is a remark, or Excel's hint at the delimiter."""
    line = line.lstrip(' \t"')
    return line.startswith(("#", "%", "//", "sep=")) and not re.match(SPREADSHEET_ERROR, line)


def split(line: str, delimiter: str) -> list[str]:
    """The line's cells, without a remark at its end. A space stands for any white space."""
    line = line.rstrip("\n\x1a\0")
    if "#" in line and '"' not in line:
        line = re.sub(rf"(?<!\s)\s+(?!{SPREADSHEET_ERROR})#(\s.*|[^,;\t]*)$", "", line)
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def width(cells: list[str]) -> int:
    """The number of cells up to the last that holds something."""
    return max((k + 1 for k, cell in enumerate(cells) if cell.strip()), default=0)


def likeliest_delimiter(lines: list[str]) -> str:
    """The first delimiter that splits most lines. Commas come late, as they may be decimal."""
    lines = [line.partition("{")[0].strip()[:1000] for line in lines]
    spaced = sum(bool(_SPACED_DECIMAL_COMMAS.fullmatch(t)) and ", " not in t for t in lines)
    if 2 * spaced > len(lines):
        return " "
    counts = {d: sum(width(split(line, d)) > 1 for line in lines) for d in DELIMITERS}
    common = (d for d in DELIMITERS if 2 * counts[d] > len(lines))
    return next(common, max(counts, key=counts.__getitem__))
