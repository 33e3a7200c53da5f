"""Tables for the user, as CSV or as a workbook."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from marl_zoo.errors import InputError
from marl_zoo.runs import folder
from marl_zoo.runs.writing import replacing, write_csv

MAX_SHEET_ROWS = 2**20


def require_writable(outputs: Iterable[Path | None], run: Path, *inputs: Path | None) -> None:
    """Refuse what cannot or must not be written, before the work is done."""
    taken = [path.resolve() for path in inputs if path]
    for path in filter(None, outputs):
        if not path.parent.is_dir() or path.is_dir():
            raise InputError(f"Cannot write {path}: name a file in a folder that exists.")
        if path.name in folder.FILES and path.parent.samefile(run):
            raise InputError(f"{path} is part of the run. Choose another name.")
        if path.resolve() in taken:
            raise InputError(
                f"{path} is named twice, and would be overwritten. Choose another name."
            )
        taken.append(path.resolve())


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A name that ends in .xlsx makes a workbook, where even 007 and =A1 stay as they are."""
    if path.suffix.lower() != ".xlsx":
        write_csv(path, header, rows)
        return
    from openpyxl import Workbook  # Here, as it is slow to import.
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return float(str(value)) if isinstance(value, np.floating) else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\N{REPLACEMENT CHARACTER}", value))
        text.data_type = "s"
        text.number_format = "@"
        return text

    book = Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(list(map(cell, header)))
    for count, row in enumerate(rows, 2):
        if count > MAX_SHEET_ROWS:
            sheet.close()
            raise InputError(f"{path}: a sheet holds {MAX_SHEET_ROWS:,} rows. Write a .csv file.")
        sheet.append(list(map(cell, row)))
    with replacing(path) as file:
        book.save(file)
