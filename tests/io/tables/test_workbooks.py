import io
from datetime import date, datetime, time

import pytest
import xlwt

import mpsepi as me
from tests.io.files import edges_of, workbook

ROWS = [["From", "To", "Weight"], ["Ana María", "NA", 0.5], ["NA", "007", 2], ["007", 12, 1.25]]
EDGES = {("Ana María", "NA"): 0.5, ("007", "NA"): 2, ("007", "12"): 1.25}


def old_workbook(rows, numbers="General"):
    sheet = (book := xlwt.Workbook()).add_sheet("Sheet1")
    for number, row in enumerate(rows):
        for column, cell in enumerate(row):
            style = xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm:ss" if isinstance(cell, datetime) else numbers)
            sheet.write(number, column, cell, style)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def padded(book):
    for cell in (book["a"]["B3"], book["a"]["A4"]):
        cell.value, cell.number_format = 7, "000"


@pytest.mark.parametrize(
    "content",
    [
        workbook(a=ROWS),
        old_workbook(ROWS),
        workbook(padded, a=ROWS),
        workbook(a=[[], [None, "Week 1"], [], *([None, *row] for row in ROWS), [None, "# checked"]]),
        workbook(a=[[";".join(map(str, row))] for row in ROWS]),
        workbook(Sheet1=[], Sheet2=ROWS),
        workbook(**{"Read me": [["Collected in May"]], "Sheet1": ROWS}),
        workbook(Notes=[["Collected in May"]], Edges=ROWS),
    ],
    ids=lambda _: "",
)
def test_a_workbook_reads_as_its_csv_would(read, content):
    assert edges_of(read(content)) == EDGES


def test_a_sheet_is_chosen_by_name_or_position_and_else_aloud(read):
    content = workbook(May=[[1, 2]], June=[[3.0, 4.0]])
    assert list(read(content, sheet="june")) == list(read(content, sheet=2)) == [3, 4]
    with pytest.warns(me.InputWarning, match='"May" is read'):
        assert list(read(content)) == [1, 2]
    with pytest.raises(me.InputError, match='Did you mean "June"'):
        read(content, sheet="Juni")


def test_one_workbook_serves_every_reader(saved):
    contacts = [["when", "id1", "id2"], [datetime(2024, 3, 1, 8, 0, 20), 1, 2], [datetime(2024, 3, 2, 8), 2, 3]]
    tests = [["Date", "Time", "Person", "Result"], [date(2024, 3, 1), time(20), 2, True]]
    path = saved(workbook(Tests=tests, People=[["ID", "age"], [1, 30]], Contacts=contacts), "study.xlsx")
    recording = me.read_contacts(path)
    assert recording.duration == 1 and me.read_nodes(path).age[1] == 30
    assert me.read_observations(path, origin=recording) == [me.Test(0.5, 2, True)]
    assert me.read_contacts(saved(old_workbook(contacts))).duration == 1


def test_a_formula_is_never_run_and_an_error_names_its_place(read):
    assert list(read(workbook(a=[["from", "to"], ["=1+1", "bo"]]))) == ["=1+1", "bo"]
    with pytest.raises(me.InputError, match='sheet "edges", line 3: the weight "#DIV/0!"'):
        read(workbook(x=[[1]], edges=[*ROWS[:2], ["a", "b", "#DIV/0!"]]))
    with pytest.raises(me.InputError, match="whole"):
        read(workbook(a=ROWS)[:-200])


@pytest.mark.parametrize("shown_as", ["[h]:mm", "[HH]:MM:SS", "[mm]:ss", "[s]"])
def test_a_duration_of_over_a_day_is_no_date(saved, shown_as):
    rows = [["start", "duration", "i", "j"], [datetime(2024, 3, 1, 8), 2.25, "ann", "bo"]]
    new = workbook(lambda book: setattr(book["a"]["B2"], "number_format", shown_as), a=rows)
    for content in (old_workbook(rows, shown_as), new):
        assert me.read_contacts(saved(content), time_unit="hour").duration == 54
