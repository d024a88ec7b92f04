"""A path, an open file or a DataFrame to a table."""

import dataclasses
import gzip
import io
import os
import re
import zipfile
import zlib
from typing import Any

import numpy as np
import pandas as pd

from jaxr0._core.messages import worded

from .cells import as_text, matches
from .columns import time_candidates
from .decoding import decode
from .delimited import split_text
from .groups import fill_merged
from .layout import find_table, time_headings, unique_names
from .request import MAX_BYTES, MAX_CELLS, MAX_ROWS, Request, check_size, listed
from .tables import Table

_ZIP, _OLD_EXCEL, _GZIP = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"


def load_table(source: Any, request: Request) -> Table:
    content = source if isinstance(source, pd.DataFrame | pd.Series) else _content(source, request)
    if isinstance(content, bytes) and content.startswith((_ZIP, _OLD_EXCEL)):
        return _from_workbook(content, request)
    if request.sheet is not None:
        raise ValueError(worded("<sheet={name!r}> was given, but the source is not a workbook.", name=request.sheet))
    if not isinstance(content, str | bytes):
        return _from_frame(pd.DataFrame(content), request)
    grid, separator = split_text(content if isinstance(content, str) else decode(content, request), request)
    return find_table(grid, request, separator)


def _content(source: Any, request: Request) -> str | bytes:
    if isinstance(source, str | os.PathLike):
        path = os.path.expanduser(source)
        if re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+://", path):
            raise ValueError(
                worded("<reader: read_cases> does not fetch URLs. Download {path} and pass the file's path.", path=path)
            )
        check_size(os.path.getsize(path), MAX_BYTES, "bytes")
        request.note(f"The source is the file {os.path.basename(path)}.")
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    elif hasattr(source, "read"):
        try:
            content = source.read(MAX_BYTES + 1)
        except UnicodeError as error:
            raise ValueError(f'The open file cannot be decoded ({error}). Pass its path, or open it as "rb".') from None
    else:
        raise TypeError(f"source must be a path, an open file or a DataFrame; got {type(source).__name__}.")
    if isinstance(content, bytes) and content.startswith(_GZIP):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"The compressed file is damaged: {error}.") from None
    check_size(len(content), MAX_BYTES, "bytes")
    return content


def _from_frame(frame: pd.DataFrame, request: Request) -> Table:
    check_size(len(frame), MAX_ROWS, "rows")
    if frame.empty:
        raise ValueError("The table has no rows of data.")
    request.note("The source is a DataFrame, with rows counted from 1.")
    named = [(as_text(name), frame.iloc[:, column].array) for column, name in enumerate(frame.columns)]
    for level, name in reversed(list(enumerate(frame.index.names))):
        index = frame.index.get_level_values(level)
        # Unnamed whole numbers are pandas' own row labels.
        if (name is not None or index.dtype.kind not in "iu") and name not in frame.columns:
            named.insert(0, (as_text(name) or "index", index.array))
    names = [name for name, _ in named]
    columns = [
        column.to_numpy() if isinstance(column, pd.arrays.NumpyExtensionArray) else column for _, column in named
    ]
    return Table(unique_names(names), columns, np.arange(1, len(frame) + 1), across=time_headings(names))


def _from_workbook(data: bytes, request: Request) -> Table:
    grids = _read_sheets(data, request)
    tables: dict[str, tuple[Table, list[str]]] = {}
    for name, grid in grids.items():
        trial = dataclasses.replace(request, notes=[])
        try:
            tables[name] = find_table(grid, trial), trial.notes
        except ValueError:
            if len(grids) == 1:
                raise
    if len(tables) > 1:
        tables = {name: found for name, found in tables.items() if _has_series(found[0])} or tables
    fitting = [
        name
        for name, (table, _) in tables.items()
        if all(matches(part, table.names) for asked in request.column_names for part in _parts(asked, table))
    ]
    candidates = fitting or list(tables)
    if not candidates:
        raise ValueError(f"No sheet holds a table of counts. The sheets are {listed(grids)}.")
    if len(candidates) > 1:
        raise ValueError(
            f"Several sheets could hold the counts: {listed(candidates)}. "
            + worded("Choose one, as in <sheet={name!r}>.", name=candidates[0])
        )
    table, notes = tables[candidates[0]]
    request.note(f"The sheet is {candidates[0]!r}.")
    request.notes.extend(notes)
    return table


def _has_series(table: Table) -> bool:
    """A cover sheet's lone date is none."""
    return bool(table.across) or any(
        len(set(table.sample(column))) > 1 for time in time_candidates(table) for column in time
    )


def _parts(name: str, table: Table) -> list[str]:
    return [name] if matches(name, table.names) else name.split("+")


def _read_sheets(data: bytes, request: Request) -> dict[str, np.ndarray]:
    import python_calamine

    try:
        if data.startswith(_ZIP):
            _inspect_archive(data, request)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        if request.sheet is not None:
            names = [names[index] for index in matches(request.sheet, names)]
            if not names:
                raise ValueError(f"There is no sheet {request.sheet!r}. The sheets are {listed(book.sheet_names)}.")
        grids = {}
        for name in names:
            sheet = book.get_sheet_by_name(name)
            check_size((sheet.total_height + 1) * (sheet.total_width + 1), MAX_CELLS, "cells")
            grid = np.array(sheet.to_python(skip_empty_area=False) if sheet.height else [[""]], object)
            grids[name] = fill_merged(grid, sheet.merged_cell_ranges)
        return grids
    except (python_calamine.CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"The file cannot be opened as a workbook ({error}). If it is a zip archive, unpack it first."
        ) from None


def _inspect_archive(data: bytes, request: Request) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), 2 * MAX_BYTES, "bytes once unpacked")
        if request.blank != "zero":
            return
        # The workbook library shows these cells as blank, and they must not turn into zeros.
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and re.search(
                rb' t="e"|</f>(<v ?/>|<v></v>)?</c>', archive.read(name)
            ):
                raise ValueError(
                    "The workbook has error cells, such as #N/A, or formulas with no value, "
                    + worded('which <blank="zero"> would read as zero. Correct them, or save the sheet as CSV.')
                )
