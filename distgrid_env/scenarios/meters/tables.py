"""Open CSV, gzipped CSV, Parquet, xlsx or a DataFrame as one kind of table, read in chunks."""

import contextlib
import csv
import datetime
import gzip
import io
import itertools
import statistics
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from distgrid_env.arrays import IntArray
from distgrid_env.errors import DataError, suggest
from distgrid_env.scenarios.meters import limits
from distgrid_env.scenarios.meters.headers import HEAD_ROWS, find_head
from distgrid_env.scenarios.meters.numbers import is_number
from distgrid_env.scenarios.meters.options import AmbiguousDataError, MeterOptions
from distgrid_env.text import CODE_PAGE, check_not_binary, detect_encoding, open_binary

CHUNK_CHARACTERS = 8_000_000
CHUNK_CELLS = 2_000_000
# Each column of a chunk has a fixed cost, so a very wide table needs larger chunks to be read in linear time.
CHUNK_MIN_ROWS = 500

_NO_TABLE = (
    f"has no table with time stamps in its first {HEAD_ROWS} rows. It needs a column of stamps such as "
    "2024-06-01 13:15 and a column of readings, separated by commas, semicolons or tabs."
)


@dataclass(frozen=True)
class Chunk:
    columns: Sequence[pa.Array]
    #: The number by which the user's editor shows each row.
    lines: IntArray


@dataclass(frozen=True)
class Table:
    source: str
    names: tuple[str, ...]
    chunks: Iterator[Chunk]
    #: Known or estimated before the table is read.
    rows: float
    titles: tuple[str, ...] = ()
    file_name: str = ""
    delimiter: str = ""

    def place(self, line: int) -> str:
        return f"{self.source}, {'line' if self.delimiter else 'row'} {line}"


@contextlib.contextmanager
def open_table(source: str | Path | pd.DataFrame, options: MeterOptions) -> Iterator[Table]:
    """The format is told by the content, not by the suffix."""
    if isinstance(source, pd.DataFrame):
        yield _frame_table(source)
        return
    path = Path(source)
    with open_binary(path, DataError) as file:
        try:
            magic = file.read(4)
            file.seek(0)
            if not magic:
                raise DataError(f"{path} is empty.")
            if magic == b"\xd0\xcf\x11\xe0":
                raise DataError(f"{path} is an old .xls workbook or has a password. Save it as plain .xlsx or CSV.")
            if magic == b"PAR1":
                yield _parquet_table(path, file)
            elif magic == b"PK\x03\x04":
                yield _workbook_table(path, file, options)
            else:
                yield _text_table(path, file, options, packed=magic.startswith(b"\x1f\x8b"))
        # SyntaxError is what the XML parsers raise.
        except (OSError, EOFError, zlib.error, zipfile.BadZipFile, csv.Error, pa.ArrowInvalid, SyntaxError) as error:
            raise DataError(f"{path} is damaged or cut short ({error}). Export or copy it again.") from error


def _chunk_rows(width: int) -> int:
    return max(CHUNK_CELLS // max(width, 1), CHUNK_MIN_ROWS)


def _batch_chunks(batches: Iterable[pa.RecordBatch]) -> Iterator[Chunk]:
    row = 1
    for batch in batches:
        columns = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in batch.columns]
        yield Chunk(columns, np.arange(row, row + len(batch)))
        row += len(batch)


def _frame_table(frame: pd.DataFrame) -> Table:
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.rename_axis([name or "" for name in frame.index.names]).reset_index(allow_duplicates=True)
    names = tuple(" ".join(map(str, name if isinstance(name, tuple) else [name])).strip() for name in frame.columns)
    columns = []
    for _, column in frame.items():
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.start_time
        columns.append(pa.array(column.astype("string") if column.dtype == object else column))
    batches = pa.table(columns, names=names).to_batches(_chunk_rows(len(names)))
    return Table("The DataFrame", names, _batch_chunks(batches), len(frame))


def _parquet_table(path: Path, file: IO[bytes]) -> Table:
    parquet = pyarrow.parquet.ParquetFile(file, pre_buffer=False)
    names = tuple("" if name.startswith("__index_level_") else name.strip() for name in parquet.schema_arrow.names)
    chunks = _batch_chunks(parquet.iter_batches(_chunk_rows(len(names)), use_threads=False))
    return Table(str(path), names, chunks, parquet.metadata.num_rows, file_name=path.name)


def _workbook_table(path: Path, file: IO[bytes], options: MeterOptions) -> Table:
    import openpyxl

    limits.check_limit(str(path), path.stat().st_size, limits.MAX_WORKBOOK_BYTES, "bytes")
    if not any(name.startswith("xl/") and name.endswith(".xml") for name in zipfile.ZipFile(file).namelist()):
        raise DataError(f"{path} is a zip archive but no xlsx workbook. Unpack it, or save it as .xlsx or CSV.")
    try:
        with warnings.catch_warnings(action="ignore"):  # About styles, which do not matter here.
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
    except (KeyError, ValueError, TypeError) as error:
        raise DataError(f"{path} cannot be read as a workbook ({error}). Save it again as .xlsx or CSV.") from error
    if options.sheet is not None:
        titles = [sheet.title for sheet in sheets]
        sheets = [sheet for sheet in sheets if sheet.title.strip().casefold() == options.sheet.strip().casefold()]
        if not sheets:
            raise DataError(f"{path} has no sheet '{options.sheet}'. {suggest(options.sheet, titles)}")
    tables = {}
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the table short.
        rows = ([_cell_text(cell) for cell in row] for row in sheet.iter_rows(values_only=True))
        first_rows = list(itertools.islice(rows, HEAD_ROWS))
        if head := find_head(first_rows):
            source = f"{path}, sheet '{sheet.title}'"
            body = enumerate(itertools.chain(first_rows[head.first_row :], rows), head.first_row + 1)
            chunks = _sheet_chunks(body, len(head.names))
            tables[sheet.title] = Table(source, head.names, chunks, 0, (*head.titles, sheet.title), path.name)
    if len(tables) > 1:
        raise AmbiguousDataError(f"{path} has readings on {len(tables)} sheets.", "sheet", tables)
    if not tables:
        raise DataError(f"{path} {_NO_TABLE}")
    return tables.popitem()[1]


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime.datetime) and cell.year <= 1900:  # How a sheet holds the time 24:00.
        return f"{cell.hour + 24 * (cell.year == 1900)}:{cell:%M:%S}"
    if isinstance(cell, datetime.timedelta):
        return "{}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    return "" if cell is None else str(cell)


def _sheet_chunks(rows: Iterator[tuple[int, list[str]]], width: int) -> Iterator[Chunk]:
    while batch := list(itertools.islice(rows, _chunk_rows(width))):
        yield _padded_chunk(batch, width)


def _padded_chunk(rows: Sequence[tuple[int, list[str]]], width: int) -> Chunk:
    padded = [row[:width] + [""] * (width - len(row)) for _, row in rows]
    columns = [pa.array([cell or None for cell in cells], pa.string()) for cells in zip(*padded, strict=True)]
    return Chunk(columns, np.array([line for line, _ in rows]))


def _text_table(path: Path, file: IO[bytes], options: MeterOptions, *, packed: bool) -> Table:
    stream = cast(IO[bytes], gzip.GzipFile(fileobj=file)) if packed else file
    start = stream.read(2**20)
    bytes_in_all = path.stat().st_size * len(start) / file.tell()
    encoding = detect_encoding(start, encoding=options.encoding, whole=False)
    if options.encoding is None and encoding == CODE_PAGE:
        encoding = "utf-8"  # Such bytes may also come late in a file, so the caller starts again in either case.
    start_text = start.decode(encoding, "replace")
    check_not_binary(start_text, str(path), DataError)
    stream.seek(0)
    text = io.TextIOWrapper(stream, encoding)
    lines = list(itertools.islice(iter(lambda: _read_line(text, path), ""), HEAD_ROWS))
    lines[:1] = [line.lstrip("\ufeff") for line in lines[:1]]
    for delimiter in "\t;|,":
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows, ends = [], [0]
        with contextlib.suppress(csv.Error):  # With the wrong delimiter, a wide row is one oversized cell.
            for row in reader:
                rows.append(row)
                ends.append(reader.line_num)
        if head := find_head(rows):
            break
    else:
        raise DataError(f"{path} {_NO_TABLE}")
    skipped = ends[head.first_row]
    line_length = max(statistics.fmean(map(len, lines[skipped:])), len(start_text) / len(start_text.splitlines()))
    estimate = bytes_in_all * len(start_text) / len(start) / line_length
    size = max(CHUNK_CHARACTERS, int(CHUNK_MIN_ROWS * line_length))
    blocks = _text_blocks(text, "".join(lines[skipped:]), min(size, 2**28), path)
    chunks = _text_chunks(blocks, skipped + 1, delimiter, len(head.names), path)
    return Table(str(path), head.names, chunks, estimate, head.titles, path.name, delimiter)


def _read_line(text: IO[str], path: Path) -> str:
    line = text.readline(limits.MAX_LINE_CHARACTERS + 1)
    limits.check_limit(str(path), len(line), limits.MAX_LINE_CHARACTERS, "characters or more in one line")
    return line


def _text_blocks(text: IO[str], start: str, size: int, path: Path) -> Iterator[str]:
    while block := start + text.read(size) + _read_line(text, path):
        start = ""
        for _ in range(20):  # A quoted cell may run over a few lines.
            if '"' not in block or block.count('"') % 2 == 0:
                break
            block += _read_line(text, path)
        yield block.rstrip("\x1a")


def _text_chunks(blocks: Iterator[str], line: int, delimiter: str, width: int, path: Path) -> Iterator[Chunk]:
    names = [str(column) for column in range(width)]
    as_text: dict[str, Any] = {
        "parse_options": pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
        "convert_options": pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), null_values=[""], strings_can_be_null=True, check_utf8=False
        ),
    }
    for block in filter(None, blocks):
        data = block.encode()
        count = np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")) + (not block.endswith("\n"))
        reading = pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1)
        table = None
        if '"' not in block or f'{delimiter} "' not in block:
            with contextlib.suppress(pa.ArrowInvalid):
                table = pyarrow.csv.read_csv(pa.py_buffer(data), reading, **as_text)
        if table is not None and len(table) == count:
            yield Chunk(table.combine_chunks().to_batches()[0].columns, np.arange(line, line + count))
        else:
            yield _ragged_chunk(block, line, delimiter, width, path)
        line += int(count)


def _ragged_chunk(block: str, first_line: int, delimiter: str, width: int, path: Path) -> Chunk:
    """The slower way, for a block with footers, short rows or cells that span lines."""
    reader = csv.reader(io.StringIO(block), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], first_line
    for row in reader:
        if "".join(row[width:]).strip() and any(is_number(cell.strip()) for cell in row):
            raise DataError(
                f"{path}, line {line}: the row has {len(row)} cells and the table has {width} columns. "
                f"Look for a stray '{delimiter}' in it."
            )
        if any(cell.count("\n") > 20 for cell in row) or (reader.line_num + first_line > line + 1 and len(row) < width):
            raise DataError(f"{path}, line {line}: a quotation mark is never closed. Remove it.")
        rows.append((line, row))
        line = first_line + reader.line_num
    return _padded_chunk(rows, width)
