"""Tables of numbers as people, spreadsheets and Fortran programs save them."""

import codecs
import csv
import re
from collections.abc import Callable

import numpy as np

from fdloc.runtime.arrays import Array

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CLEAN = str.maketrans("\u2212\u2013\u00a0\u202f\u2009", "--\u00a0\u00a0\u00a0", "\ufeff\u200b\x1a")
_COMMENT = re.compile(r'^[\s"]*[#%!].*|(?:^|(?<=[\s,;|]))(?:[#%!]|//).*')
# What programs write in place of a number
_MISSING = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])|#{3,}(?=[,;\t])|^\s*(None|NULL|null|\*{4,20})\s*$")
_NUMERIC = r"[+-]?(\d[\d.,'’\u00a0]*|[.,]\d+)([ed][+-]?\d+)?"
_NUMBER_LIKE = re.compile(
    rf"\(?{_NUMERIC}([+-]{_NUMERIC})?[ij]?\)?|[+-]?(nan|inf|infinity)|n/?a", re.I
)
_PAIR = re.compile(r"\s*[+-]?\d+(,\d+([eEdD][+-]?\d+)?)?\s*")
_GROUPED = re.compile(r"\s*[+-]?\d{1,3}( \d{3})+,\d+\s*")
_LISTED = re.compile(r"\s*[+-]?\d+,\d+(, +[+-]?\d+(,\d+)?)+\s*")
_COMPLEX = re.compile(r".*\d\s*[ij]\)?", re.I)
_COORDINATES = re.compile(r"(x|y|z|ix|iy|iz|index|position)\s*([\[(/_].*)?", re.I)

Line = tuple[int, str]
Row = tuple[int, list[str]]


def read_table(data: bytes, decimal: str | None = None) -> Array:
    """The numbers of a table, rows first. A single row or column gives a 1D array."""
    text = re.split(r"\r\n|\r|\n", _decoded(data))
    titles, lines = _lines(text)
    separator = _separator(lines, decimal)
    rows = _rectangular([(number, _split(line, separator)) for number, line in lines], separator)
    _check_titles(titles, separator, len(rows[0][1]))
    _check_skipped(text, rows, separator)
    rows = _without_labels(rows)
    convert = _converter(decimal or _decimal_mark(rows, separator))
    table = np.empty((len(rows), len(rows[0][1])))
    for target, (number, cells) in zip(table, rows, strict=True):
        target[:] = [convert(cell) for cell in cells]
        if not (finite := np.isfinite(target)).all():
            raise ValueError(_complaint(number, int(finite.argmin()), cells[finite.argmin()]))
    return table.ravel() if 1 in table.shape else table


def _decoded(data: bytes) -> str:
    """Code pages differ only in titles and comments, so one of them can stand for all."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    start = data[:2000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if encoding else data.decode("cp1252", errors="replace")
    if re.search("[\0-\x08]", text):
        raise ValueError("it is neither text nor .npy, .npz, .mat, HDF5, PNG or TIFF")
    return text.translate(_CLEAN)


def _words(text: str) -> list[str]:
    return re.findall(r'[^ \t;,|"\']+', text)


def _lines(text: list[str]) -> tuple[list[Line], list[Line]]:
    """The title lines and the table's lines, with their numbers and without comments."""
    lines = []
    for number, line in enumerate(text, 1):
        if any(mark in line for mark in "#%!/") and not _MISSING.search(line):
            line = _COMMENT.sub("", line)
        if line.strip(" \t;,|\"'\u00a0\f"):
            lines.append((number, line))
    for first, (_, line) in enumerate(lines):
        if all(_NUMBER_LIKE.fullmatch(word.strip("\u00a0")) for word in _words(line)):
            return lines[:first], lines[first:]
    if not lines:
        raise ValueError("it holds no numbers")
    number, line = lines[-1]
    word = next(word for word in _words(line) if not _NUMBER_LIKE.fullmatch(word))
    raise ValueError(f"no line holds numbers alone; line {number} has {word[:40]!r}")


def _separator(lines: list[Line], decimal: str | None) -> str:
    """The character between the cells, where a space stands for any run of blanks."""
    text = "\n".join(line for _, line in lines)
    bare = re.sub(r'"[^"\n]*"', "0", text)
    for separator in ";|":
        if separator in bare:
            return separator
    for pattern in (_GROUPED, _LISTED):
        if all(pattern.fullmatch(line) for _, line in lines):
            raise ValueError(
                f"line {lines[0][0]}: {lines[0][1].strip()[:40]!r} is ambiguous, as it is unclear "
                "where its numbers end; separate them with semicolons"
            )
    # Blanks between numbers, with no comma next to them, show that commas are within the numbers.
    within = re.search(r"[^\s,][ \t]+[^\s,]", bare) and not re.search(
        r",[ \t]+\S|[ \t],[ \t]", bare
    )
    if "," in bare and decimal != "," and not within:
        if decimal is None and len(lines) > 1 and all(_PAIR.fullmatch(line) for _, line in lines):
            number, line = next(each for each in lines if "," in each[1])
            raise ValueError(
                f"line {number}: {line.strip()!r} is ambiguous, as it may be one number with a "
                "decimal comma or two numbers; set the decimal mark to ',' or '.'"
            )
        return ","
    # Tabs that only align columns come with spaces or in runs of varying length.
    aligned = (
        re.search(r"[^\s] +[^\s]", bare) or len({line.strip().count("\t") for _, line in lines}) > 1
    )
    return "\t" if "\t" in bare and not aligned else " "


def _split(text: str, separator: str) -> list[str]:
    if separator == " ":
        cells = re.findall(r"[^ \t]+", text)
    elif '"' in text:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = text.split(separator)
    cells = [cell.strip(" \t\"'\u00a0") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rectangular(rows: list[Row], separator: str) -> list[Row]:
    """The rows without their empty margins, if all are equally long."""
    widths = [len(cells) for _, cells in rows]
    usual = max(dict.fromkeys(widths), key=widths.count)
    for (number, cells), width in zip(rows, widths, strict=True):
        if width != usual:
            words = [cell for cell in cells if cell and not _NUMBER_LIKE.fullmatch(cell)]
            hint = (
                f"; if {words[0][:40]!r} is part of a comment, start the line with #"
                if words
                else ""
            )
            other = rows[widths.index(usual)][0]
            raise ValueError(
                f"the table is ragged: line {number} has {width} values, but line {other} has "
                f"{usual}{hint}"
            )
    # An empty column between others is more likely lost than meant, unless tabs only align.
    used = [column for column in range(usual) if any(cells[column] for _, cells in rows)]
    kept = used if separator == "\t" else range(used[0], usual)
    if len(kept) == usual:
        return rows
    return [(number, [cells[column] for column in kept]) for number, cells in rows]


def _check_titles(titles: list[Line], separator: str, width: int) -> None:
    """Refuse a title that is more likely a damaged row."""
    for number, text in titles:
        cells = _split(text, separator)
        numeric = [bool(_NUMBER_LIKE.fullmatch(cell)) for cell in cells]
        if width == 1:
            damaged = bool(
                _MISSING.search(text)
                or re.fullmatch(r"(\w+ (?=\d+[.,]))?[+-]?\.?\d\S*", text.strip())
            )
        else:
            damaged = 2 * sum(numeric) >= max(width, len(cells)) and (
                len(cells) == width or numeric[0]
            )
        if damaged:
            column = numeric.index(False) if False in numeric else 0
            advice = "; if the line is a title, start it with #"
            raise ValueError(_complaint(number, column, cells[column]) + advice)


def _check_skipped(text: list[str], rows: list[Row], separator: str) -> None:
    """Refuse a header of coordinates, and a lone column's cell that would pass for a blank line."""
    first, width = rows[0][0], len(rows[0][1])
    above = [(number, line) for number, line in enumerate(text[: first - 1], 1) if line.strip()]
    for number, line in above[-2:]:
        cells = _split(line.lstrip("#%!/ "), separator)
        if 1 < width < 5 and len(cells) == width and _COORDINATES.fullmatch(cells[0]):
            raise ValueError(
                f"line {number} names a column {cells[0]!r}, but the table must hold only the "
                "potential's values, laid out as the grid; leave out the coordinates"
            )
    for number in range(first, rows[-1][0]) if width == 1 else ():
        if re.fullmatch(r'""|#{3,20}', line := text[number - 1].strip()):
            raise ValueError(_complaint(number, 0, line.strip('"')))


def _without_labels(rows: list[Row]) -> list[Row]:
    """Drop the row and column numbers that data frames write."""

    def counts(cells: list[str]) -> bool:
        return any(cells == [str(first + k) for k in range(len(cells))] for first in (0, 1))

    (number, head), body = rows[0], rows[1:]
    if body and not head[0] and counts(head[1:]) and counts([cells[0] for _, cells in body]):
        return [(number, cells[1:]) for number, cells in body]
    if (
        len(head) > 2
        and counts(head)
        and body
        and all(re.search("[.,]", cell) for cell in body[0][1])
    ):
        raise ValueError(
            f"line {number} is ambiguous, as it may number the columns; start it with # if so, "
            "and otherwise write its values with decimals"
        )
    if (
        len(rows) > 3
        and len(head) > 1
        and counts([cells[0] for _, cells in rows])
        and all(re.search("[.,]", cells[1]) for _, cells in rows)
    ):
        raise ValueError(
            "column 1 is ambiguous, as it may number the rows; remove it if so, and otherwise "
            "write its values with decimals"
        )
    return rows


def _decimal_mark(rows: list[Row], separator: str) -> str:
    with_commas = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    if not with_commas:
        return "."
    for _, cell in with_commas:
        if "." in cell:
            return "," if cell.rindex(",") > cell.rindex(".") else "."
    if not all(re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+", cell) for _, cell in with_commas):
        return ","
    if any("." in cell or cell.count(",") > 1 for _, cells in rows for cell in cells):
        return "."
    if separator == ";":  # the separator of the locales that write decimal commas
        return ","
    number, cell = with_commas[0]
    raise ValueError(
        f"line {number}: {cell!r} is ambiguous, as the comma may mark decimals or thousands; "
        "set the decimal mark to ',' or '.'"
    )


def _converter(decimal: str) -> Callable[[str], float]:
    """A function from a cell to its number, or to NaN if it holds none."""
    mark, group = re.escape(decimal), "[ \u00a0'’" + ("," if decimal == "." else ".") + "]"
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}({group}\d{{3}})+({mark}\d*)?")
    plain = re.compile(rf"[+-]?(\d+{mark}?\d*|{mark}\d+)([eEdD][+-]?\d+)?", re.ASCII)
    standard = str.maketrans("dD,", "ee.")

    def convert(cell: str) -> float:
        if not plain.fullmatch(cell):
            if not grouped.fullmatch(cell):
                return np.nan
            cell = re.sub(group, "", cell)
        return float(cell.translate(standard))

    return convert


def _complaint(line: int, column: int, cell: str) -> str:
    problem = "is complex" if _COMPLEX.fullmatch(cell) else "is not a finite number"
    return f"line {line}, column {column + 1}: " + (
        f"{cell[:40]!r} {problem}" if cell else "the cell is empty"
    )
