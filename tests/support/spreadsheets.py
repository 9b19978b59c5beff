"""Writing the same typed cells as .xlsx, .xls and .ods."""

import datetime
import zipfile
from xml.sax.saxutils import escape

import openpyxl
import xlwt


class Percent(float):
    """A number that is formatted as a percentage."""


def write_spreadsheet(path, rows, merged=()):
    """`merged` has the first and last row and column of each block, from 0. Text such as #REF! is an error."""
    {".xlsx": _xlsx, ".xls": _xls, ".ods": _ods}[path.suffix](path, rows, merged)
    return path


def _xlsx(path, rows, merged):
    book = openpyxl.Workbook()
    for number, row in enumerate(rows, start=1):
        for column, value in enumerate(row, start=1):
            cell = book.active.cell(number, column, float(value) if isinstance(value, Percent) else value)
            if isinstance(value, Percent):
                cell.number_format = "0.0%"
    for top, bottom, left, right in merged:
        book.active.merge_cells(start_row=top + 1, end_row=bottom + 1, start_column=left + 1, end_column=right + 1)
    book.save(path)


def _xls(path, rows, merged):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for number, row in enumerate(rows):
        for column, value in enumerate(row):
            shown = "0.0%" if isinstance(value, Percent) else "d-mmm" if isinstance(value, datetime.date) else "General"
            if str(value).startswith("#"):
                sheet.row(number).set_cell_error(column, {"#DIV/0!": 7, "#VALUE!": 15, "#REF!": 23}[value])
            elif value is not None:
                sheet.write(number, column, value, xlwt.easyxf(num_format_str=shown))
    for span in merged:
        sheet.merge(*span)
    book.save(path)


def _ods_cell(value, spans):
    if value is None:
        return "<t:table-cell/>"
    if isinstance(value, datetime.date):
        typed = f'o:value-type="date" o:date-value="{value}"'
    elif isinstance(value, str):
        typed = 'o:value-type="string"' + ' o:string-value="" c:value-type="error"' * value.startswith("#")
    else:
        typed = f'o:value-type="{"percentage" if isinstance(value, Percent) else "float"}" o:value="{float(value)!r}"'
    return f"<t:table-cell {typed} {spans}><x:p>{escape(str(value))}</x:p></t:table-cell>"


def _ods(path, rows, merged):
    spans = {
        (top, left): f't:number-rows-spanned="{bottom - top + 1}" t:number-columns-spanned="{right - left + 1}"'
        for top, bottom, left, right in merged
    }
    cells = (
        "".join(_ods_cell(value, spans.get((n, at), "")) for at, value in enumerate(row)) for n, row in enumerate(rows)
    )
    body = "".join(f"<t:table-row>{row}</t:table-row>" for row in cells)
    padding = (
        '<t:table-row t:number-rows-repeated="1048000"><t:table-cell t:number-columns-repeated="16384"/></t:table-row>'
    )
    names = " ".join(
        f'xmlns:{prefix}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for prefix, name in zip("otxc", ("office", "table", "text", "calcext"), strict=True)
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr(
            "content.xml",
            f'<o:document-content {names}><o:body><o:spreadsheet><t:table t:name="data">{body}{padding}</t:table>'
            "</o:spreadsheet></o:body></o:document-content>",
        )
