"""Find a table among titles, blank rows and a row of units."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from distgrid_env.scenarios.meters.numbers import is_number
from distgrid_env.scenarios.meters.stamps import is_date, is_numeric_stamp
from distgrid_env.scenarios.meters.units import is_unit

#: The header must be among this many first rows.
HEAD_ROWS = 200

# From the surest sign of a time stamp to the weakest: a spreadsheet's day number, or a column of years.
_STAMP_SIGNS = (is_date, is_numeric_stamp, re.compile(r"[2-6]\d{4}([.,]\d+)?|(19|20)\d\d").fullmatch)
_STAMP_COLUMNS = 30
_NO_UNIT = re.compile(r"[-\[\]() ]*")


@dataclass(frozen=True)
class Head:
    titles: tuple[str, ...]
    names: tuple[str, ...]
    first_row: int


def find_head(rows: Sequence[Sequence[str]]) -> Head | None:
    """Split the first rows into titles, header and readings. None if they hold no table with time stamps."""
    cells = {index: [cell.strip() for cell in row] for index, row in enumerate(rows) if "".join(row).strip()}
    first = _first_stamped_row(cells)
    if first is None:
        return None
    above = [index for index in cells if index < first]
    while above and _holds_readings(cells[above[-1]]):
        first = above.pop()  # A row of readings with a broken stamp is no header.
    widths = Counter(len(row) for index, row in cells.items() if index >= first)
    width = widths.most_common(1)[0][0]
    filled = sum(map(bool, cells[first]))
    units: list[str] = []
    if len(above) > 1 and _are_units_of(cells[above[-1]], cells[above[-2]]):
        units = cells[above.pop()]
    header = next((i for i in reversed(above) if _names_columns(cells[i], filled)), None)
    names = [f"column {number + 1}" for number in range(width)] if header is None else cells[header]
    names = names + [""] * (max(width, len(units)) - len(names))
    for column, unit in enumerate(units):
        if unit and not _NO_UNIT.fullmatch(unit):
            names[column] = f"{names[column]} [{unit.strip('[]()')}]"
    titles = tuple(" ".join(cells[index]).strip() for index in above if index != header)
    return Head(titles, tuple(names), first)


def _first_stamped_row(cells: dict[int, list[str]]) -> int | None:
    for looks_like_stamp in _STAMP_SIGNS:
        found = {
            index: [column for column, cell in enumerate(row[:_STAMP_COLUMNS]) if looks_like_stamp(cell)]
            or ([len(row) - 1] if looks_like_stamp(row[-1]) else [])
            for index, row in cells.items()
            if len(row) > 1
        }
        for column, count in Counter(column for columns in found.values() for column in columns).most_common(1):
            if count < 0.25 * len(cells):
                break
            stamped = [column in found.get(index, ()) for index in cells]
            for position, (index, row) in enumerate(cells.items()):
                # A title may hold a date too, but no run of dates follows it.
                if stamped[position] and (all(stamped[position : position + 4]) or _holds_readings(row, column)):
                    return index
    return None


def _holds_readings(row: list[str], stamp_column: int = 0) -> bool:
    others = [cell for column, cell in enumerate(row) if cell and column != stamp_column]
    has_digit = any(map(str.isdigit, row[stamp_column]))
    return has_digit and any(is_number(cell) and not cell.isdigit() for cell in others) and not is_date(others[0])


def _are_units_of(row: list[str], header: list[str]) -> bool:
    if len(header) != len(row) or not all(header[1:]) or any(map(is_date, header)):
        return False
    if row[0] and not re.fullmatch(r"[\[(].*|[-ymdhs:/. ]+|ts|utc|text", row[0], re.IGNORECASE):
        return False  # 'time,kW' is itself the header.
    stated = [cell for cell in row[1:] if not _NO_UNIT.fullmatch(cell)]
    return 2 * sum(map(is_unit, stated)) >= len(stated)


def _names_columns(row: list[str], filled: int) -> bool:
    count = sum(map(bool, row))
    return len(row) > 1 and 2 * count >= filled and not (count == 1 and row[0])
