"""How a line of a table falls into cells."""

import csv
import re

DELIMITERS = ("\t", ";", "|", ",", " ")
"""In order of preference. The comma comes late, because it may be a decimal mark."""

_SPACED_DECIMAL_COMMAS = re.compile(r"[-+\d,eE]+( +[-+\d,eE]*\d)+")  # as in 1,5 2,25
_SAMPLED_CHARACTERS = 1000  # of each line, when the delimiter is looked for

SPREADSHEET_ERROR = r"(#(N/[ABD]|NV\b|Н/Д|[¡¿]?[A-ZÀ-ÞА-Я/0]+[!?]|#{2,}(?=[,;\t]+[-−\d#]))|Err:\d+)"
"""A failed formula in the common languages, or the ### of a column that was too narrow."""

_REMARK_AT_END = re.compile(rf"(?<!\s)\s+(?!{SPREADSHEET_ERROR})#(\s.*|[^,;\t]*)$")


def is_comment(line: str) -> bool:
    """Whether the line is a remark, or Excel's hint at the delimiter."""
    line = line.lstrip(' \t"')
    return line.startswith(("#", "%", "//", "sep=")) and not re.match(SPREADSHEET_ERROR, line)


def split(line: str, delimiter: str) -> list[str]:
    """Return the line's cells, without a remark at its end. A space stands for any white space.

    Each line is parsed by itself, so that a stray quote cannot swallow the rows after it.
    """
    line = line.rstrip("\n\x1a\0")
    if "#" in line and '"' not in line:
        line = _REMARK_AT_END.sub("", line)
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def width(cells: list[str]) -> int:
    """Return the number of cells up to the last that holds something."""
    return max((k + 1 for k, cell in enumerate(cells) if cell.strip()), default=0)


def likeliest_delimiter(lines: list[str]) -> str:
    """Return the first of the ``DELIMITERS`` that splits most lines."""
    # From a brace on, a line of networkx's edge lists holds a dictionary of attributes.
    lines = [line.partition("{")[0].strip()[:_SAMPLED_CHARACTERS] for line in lines]
    half = len(lines) / 2
    if sum(map(_has_spaced_decimal_commas, lines)) > half:
        return " "
    lines_split = {
        delimiter: sum(width(split(line, delimiter)) > 1 for line in lines)
        for delimiter in DELIMITERS
    }
    for delimiter in DELIMITERS:
        if lines_split[delimiter] > half:
            return delimiter
    return max(DELIMITERS, key=lambda delimiter: lines_split[delimiter])


def _has_spaced_decimal_commas(line: str) -> bool:
    return bool(_SPACED_DECIMAL_COMMAS.fullmatch(line)) and ", " not in line
