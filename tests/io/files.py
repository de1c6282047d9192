"""Files as other programs write them."""

import io
import tarfile
import warnings
import zipfile

import openpyxl


def edges_of(graph):
    key = tuple if graph.is_directed() else lambda ends: tuple(sorted(ends))
    return {key((i, j)): weight for i, j, weight in graph.edges(data="weight", default=1)}


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def tarred(**members):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:bz2") as archive:
        for name, content in members.items():
            (entry := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(entry, io.BytesIO(content.encode()))
    return buffer.getvalue()


def workbook(edit=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if edit:
        edit(book)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def said(call, *arguments, **options):
    """Its result, and its warnings as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        return call(*arguments, **options), "\n".join(str(each.message) for each in caught)
