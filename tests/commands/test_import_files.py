import io
import json
import re
import sys
import tracemalloc
from collections import namedtuple
from decimal import Decimal

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from psycopg import sql

from sidecar.errors import InvalidRequest, TooLarge
from sidecar.importing import ImportOptions, JsonText, read_rows, source

Column = namedtuple("Column", "name base_type category")
COLUMNS = [
    Column("id", "int4", "N"),
    Column("guest_name", "text", "S"),
    Column("note", "text", "S"),
    Column("cost", "numeric", "N"),
    Column("fee", "money", "N"),
    Column("day", "date", "D"),
    Column("local", "timestamp", "D"),
    Column("at", "timestamptz", "D"),
    Column("days", "_date", "A"),
    Column("doc", "jsonb", "U"),
]
CLEAN = "id,guest_name,cost,day\n1,José,1234.5,2024-02-01\n2,,-0.25,2024-01-25\n"
ALL_QUOTED = re.sub("[^,\n]+", r'"\g<0>"', CLEAN).replace(",,", ',"",')
CLEAN_ROWS = [
    {"id": "1", "guest_name": "José", "cost": "1234.5", "day": "2024-02-01"},
    {"id": "2", "guest_name": None, "cost": "-0.25", "day": "2024-01-25"},
]
reuses_fixtures = settings(
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


@pytest.fixture
def numbered(tmp_path):
    def read_file(content, columns=COLUMNS, **options):
        path = tmp_path / "rows"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return list(read_rows(path, columns, ImportOptions(**options)))

    return read_file


@pytest.fixture
def read(numbered):
    return lambda *arguments, **options: [row for _, row in numbered(*arguments, **options)]


SAVED_AS = {
    "clean": CLEAN,
    **{name: ("\ufeff" + CLEAN).encode(name) for name in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le")},
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "quotes around all but NULL": re.sub("[^,\n]+", r'"\g<0>"', CLEAN),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "delimiter hint": "sep=^\n" + CLEAN.replace(",", "^"),
    "title": 'Bookings, "May\n\nid,7\nExport,,,\n' + CLEAN,
    "header words": CLEAN.replace("id,guest_name", 'ID ,"Guest\nName"'),
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "german": "id;guest_name;cost;day\n1;José;1.234,5;01.02.2024\n2;;-0,25;25.01.2024\n",
    "american": 'id,guest_name,cost,day\n1.0,José,"1,234.5",2/1/2024\n2,,(0.25),1/25/2024\n',
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_gives_the_clean_rows(read, form):
    assert read(SAVED_AS[form]) == CLEAN_ROWS


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (CLEAN.encode("cp1252"), r"line 2: byte 0xE9 in '1,Jos\?.*--encoding", {"encoding": "cp1252"}),
        (
            ALL_QUOTED + '"","","",""\n',
            "line 3, column 'guest_name'.*--quoted-empty",
            {"quoted_empty": "null"},
        ),
        (CLEAN.replace(",", "^"), "line 1: found no header.*--delimiter", {"delimiter": "^"}),
        ("Who,,What,\n" + CLEAN, "line 1: this could be a row.*--header-line 2", {"header_line": 2}),
        (CLEAN.replace("\n", ",x\n"), "line 1: .*no column 'x'.*--skip-column", {"skip_columns": ["X"]}),
        (
            CLEAN.replace("2024-02-01", "01/02/2024"),
            r"line 2, column 'day': '01/02/2024'.*--date-order dmy \(for 2024-02-01\)",
            {"date_order": "dmy"},
        ),
        (
            CLEAN.replace("2024-01-25", "1/25/24"),
            "line 3.*two-digit year.*--date-order",
            {"date_order": "mdy"},
        ),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(read, content, message, options):
    with pytest.raises(InvalidRequest, match=message):
        read(content)
    assert read(content, **options) == CLEAN_ROWS


def test_empty_quotes_are_the_empty_string_where_the_file_could_have_said_null(read):
    assert read(ALL_QUOTED, quoted_empty="text")[1]["guest_name"] == ""
    assert read(ALL_QUOTED + '"3",,"1",""\n')[1]["guest_name"] == ""
    assert read('id,note\n"1",""\n') == [{"id": "1", "note": ""}]  # As COPY writes with FORCE_QUOTE *.
    assert read('"id","cost"\n"1",""\n') == [{"id": "1", "cost": None}]


@pytest.mark.parametrize(("text", "point", "comma"), [("1.234", "1.234", "1234"), ("1,234", "1234", "1.234")])
def test_three_decimals_need_an_option_or_another_value(read, text, point, comma):
    content = f"id;cost\n1;{text}\n"
    with pytest.raises(InvalidRequest, match=f"line 2, column 'cost': '{text}'.*--decimal point"):
        read(content)
    for setting, other, expected in [("point", "0.5", point), ("comma", "0,5", comma)]:
        assert read(content, decimal=setting)[0]["cost"] == expected
        assert read(f"{content}2;{other}\n")[0]["cost"] == expected


@pytest.mark.parametrize(
    ("column", "text", "expected"),
    [
        ("id", "1.2e3", "1200"),
        ("id", '""', None),
        ("cost", "1\u202f234,50", "1234.50"),
        ("cost", "1'234.50", "1234.50"),
        ("cost", "12,34,567.8", "1234567.8"),
        ("cost", "−１２.５", "-12.5"),
        ("cost", "12.5-", "-12.5"),
        ("cost", "0.123", "0.123"),
        ("cost", "NaN", "NaN"),
        ("fee", "-$1,234.50", "-1234.50"),
        ("fee", "12,50 €", "12.50"),
        ("day", "Thursday, February 1st, 2024", "2024-02-01"),
        ("day", "1-Feb-2024", "2024-02-01"),
        ("day", "2024/2/1 0:00", "2024-02-01"),
        ("day", "20240201", "2024-02-01"),
        ("day", "2024年2月1日", "2024-02-01"),
        ("day", "02/02/2024", "2024-02-02"),
        ("day", "0044-03-15 BC", "0044-03-15 BC"),
        ("local", "1/25/2024 12:05 AM", "2024-01-25 00:05:00"),
        ("local", "1/25/2024 12:05 pm", "2024-01-25 12:05:00"),
        ("at", "2024-01-25T13:05:00.123456Z", "2024-01-25 13:05:00.123456+00"),
        ("at", "25 Jan 2024 1:05 PM -05:30", "2024-01-25 13:05:00-05:30"),
        ("note", " 1,234 ", " 1,234 "),
        ("note", '5" disk', '5" disk'),
        ("note", '""', ""),
        ("note", '"a\r\n\r\n""b"""', 'a\r\n\r\n"b"'),
    ],
)
def test_spellings(read, column, text, expected):
    assert read(f"guest_name;{column}\nx;{text}\n") == [{"guest_name": "x", column: expected}]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (" \n", "empty"),
        (b"PK\x03\x04", "workbook"),
        ("id,gest_name\n", "line 1: .*'gest_name'. Did you mean 'guest_name'"),
        ("id,note,ID\n", "line 1: column 'id' is given twice"),
        ("1,a\n2,b\n", "no header"),
        ("1,a\nid,note\n2,b\n", "line 1: this could be a row"),
        ("id,note\n1\n", "line 2: the row has 1 cell, but .* 2"),
        ("cost,note\n1,5,\n", "line 2: the row has 3 cells"),
        ("id,,note\n1,x,y\n", "line 2: cell 2 has a value"),
        ("note,guest_name\na,b\nnote,guest_name\n", "line 3: the header appears again"),
        ("note,cost\na,1\nTotal,1\n", "line 3: .*totals"),
        ('id,note\n1,"a\n2,b\n', "line 2: a quote is opened and never closed"),
        ('id,note\n1,"a"b"\n', "line 2: text follows the closing quote"),
        ('id,note\n1, "a"\n', "line 2: a space comes before"),
        ("id,note\n1,a\0\n", "line 2: there is a NUL"),
        ("id,note\n1,a\n2,b".encode("utf-16")[:-1], "line 3: .*not valid utf-16"),
        ("id\n1.5\n", "'1.5' is not a whole number"),
        ("id\n1e999999999\n", "out of range"),
        ("cost\n10²\n", "not a number"),
        ("cost\n1.23.4\n", "not a number"),
        ("fee\n1$50\n", "not a number"),
        ("day\n45316\n", "serial number"),
        ("day\ntoday\n", "not a date"),
        ("day\n30/02/2024\n", "not a day of the calendar"),
        ("day\n2024-01-25 13:00:00\n", "time of day"),
        ("local\n2024-01-25 13:00:00+02\n", "time zone"),
        ("days\n{01/02/2024}\n", "array or a range"),
        ("day\n1/2/2024\n13/1/2024\n1/13/2024\n", "line 2.*both dmy on line 3 and mdy on line 4"),
        ("day\n1/2/2024\n13.1.2024\n", "line 2.*nothing else in the file"),
        ('{"id": 1}\n{"doc": {"a": 1, "a": 2}}', "line 2: the key 'a' appears twice"),
        ('{"id": 1, "ID": 2}', "given twice"),
        ('[{"id": 1},\n{"id": 2}', "line 2: expected a comma .* the end of the file"),
        ('[{"id": 1}]\n[{"id": 2}]', "line 2: expected nothing after"),
        ('{"id": 1}\n{"id": 2\n{"id": 3}', "line 3: broken JSON in the record that starts on line 2"),
        ("[1]", "expected a JSON object"),
        ('{"cost": NaN}', "NaN is not JSON"),
        ('{"cost": 1e99999999999999999999}', "exponent"),
        ('{"id": true}', "true is not a number"),
        ('{"day": 45316}', "not a date"),
        (r'{"doc": [{"\u0000": 1}]}', "'doc' holds a NUL"),
        (r'{"note": "\ud800"}', "'note' holds half of a surrogate"),
    ],
)
def test_bad_files_are_refused_with_the_cause(read, content, message):
    with pytest.raises(InvalidRequest, match=message):
        read(content)


@pytest.mark.parametrize(
    "options",
    [{"encoding": "klingon"}, {"encoding": "hex"}, {"delimiter": '"'}, {"decimal": ","}, {"header_line": 0}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(InvalidRequest, match="--" + next(iter(options)).replace("_", "-")):
        ImportOptions(**options)


def test_a_value_that_contradicts_an_option_is_refused(read):
    with pytest.raises(InvalidRequest, match="does not fit --decimal comma"):
        read("cost\n1.5\n", decimal="comma")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InvalidRequest, match=r"gone\.csv"):
        list(read_rows(tmp_path / "gone.csv", COLUMNS, ImportOptions()))


def test_names_that_differ_only_in_case_must_be_exact(read):
    columns = [Column("Name", "text", "S"), Column("name", "text", "S")]
    assert read("name,Name\na,b\n", columns) == [{"name": "a", "Name": "b"}]
    with pytest.raises(InvalidRequest, match="could be 'Name' or 'name'"):
        read("NAME\na\n", columns)


@pytest.mark.parametrize("content", ["cost\n987x\n", "cost\n1.987\n", b"cost\n987\xe9\n"])
def test_messages_do_not_show_masked_values(read, content):
    with pytest.raises(InvalidRequest, match="line 2") as caught:
        read(content, masked_columns={"cost"})
    assert "987" not in str(caught.value)


def test_rows_carry_the_line_on_which_they_start(numbered):
    assert [line for line, _ in numbered('Title\nid,note\n1,"a\nb"\n\n2,c\n')] == [3, 6]
    assert [line for line, _ in numbered('[\r\n{"id":\r\n1},\r\n\r\n{"id": 2}]')] == [2, 5]


def test_json_keeps_every_digit_and_reads_dates(read):
    content = '{"ID": 12.0, "cost": 0.10000000000000000000001, "doc": [1.50], "day": "25/1/2024"}'
    [row] = read(content)
    assert row == {"id": 12, "cost": Decimal("0.10000000000000000000001"), "doc": [1.5], "day": "2024-01-25"}
    assert repr((row["id"], row["doc"])) == "(12, [Decimal('1.50')])"
    assert read('{"cost": ' + "9" * 5000 + "}") == [{"cost": Decimal("9" * 5000)}]


def test_a_json_document_in_csv_differs_from_a_json_string(read):
    assert isinstance(read("doc\n[1]\n")[0]["doc"], JsonText)
    assert not isinstance(read('{"doc": "[1]"}')[0]["doc"], JsonText)


def test_the_depth_limit(read):
    def nested(depth):
        return '{"doc": ' + "[" * (depth - 1) + "]" * (depth - 1) + "}"

    assert len(read(nested(100))) == 1
    for depth in (101, 100_000):
        with pytest.raises(TooLarge, match=r"line 1: .* 100 deep"):
            read(nested(depth))


@pytest.mark.parametrize(
    "content",
    [
        "note\n" + "x" * 2000,
        'note\n"' + "x\n" * 2000,
        '\n{"note": "' + "x" * 2000 + '"}',
        '\n{"note": "' + "x" * 2000,
    ],
    ids=["line", "open quote", "object", "open string"],
)
def test_the_size_limit(read, content):
    with pytest.raises(TooLarge, match=r"line 2: .* 1,000 characters"):
        read(content, max_record_size=1000)


def test_standard_input_can_be_read_ahead(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAVED_AS["german"].encode("utf-16"))))
    assert [row for _, row in read_rows("-", COLUMNS, ImportOptions())] == CLEAN_ROWS


@pytest.mark.parametrize(("start", "row", "end"), [("note\n", "%s\n", ""), ("[", '{"note": "%s"},', "{}]")])
def test_memory_does_not_grow_with_the_file(tmp_path, start, row, end):
    path = tmp_path / "big"
    path.write_text(start + row % ("x" * 4000) * 3000 + end)
    tracemalloc.start()
    try:
        count = sum(1 for _, found in read_rows(path, COLUMNS, ImportOptions()) if found)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == 3000
    assert peak < path.stat().st_size / 8


DOCUMENTS = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(-1e30, 1e30) | st.text('a"\\\n{]é😀'),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("ab"), inner, max_size=3),
)


@reuses_fixtures
@given(st.lists(DOCUMENTS, min_size=1, max_size=4), st.integers(1, 9), st.sampled_from([None, 1]))
def test_json_reads_the_same_wherever_a_chunk_ends(read, monkeypatch, documents, chunk_size, indent):
    monkeypatch.setattr(source, "_CHUNK_SIZE", chunk_size)
    rows = [{"doc": document} for document in documents]
    array = json.dumps(rows, indent=indent)
    assert read(array) == read("\n".join(map(json.dumps, rows))) == json.loads(array, parse_float=Decimal)


CELLS = st.none() | st.text('a,;" \t\r\n\\.é\u2028')


@reuses_fixtures
@given(st.lists(st.tuples(CELLS, CELLS), max_size=5))
def test_text_that_postgresql_writes_comes_back_exact(read, db, pairs):
    query = (
        "COPY (SELECT * FROM unnest(%s::text[], %s::text[]) WITH ORDINALITY t(guest_name, note, id))"
        " TO STDOUT (FORMAT csv, HEADER)"
    )
    with db.cursor().copy(query, [[a for a, _ in pairs], [b for _, b in pairs]]) as copy:
        content = b"".join(copy)
    assert read(content) == [{"guest_name": a, "note": b, "id": str(n)} for n, (a, b) in enumerate(pairs, 1)]


@pytest.mark.parametrize("style", ["SQL, DMY", "SQL, MDY", "German", "ISO, YMD"])
def test_dates_that_postgresql_writes_read_back_under_any_date_style(read, db, style):
    series = "generate_series('2024-01-01'::timestamp, '2024-03-01', '31 hours')"
    days = f"SELECT d::date AS day, d AS local FROM {series} d"
    expected = db.execute(days).fetchall()
    db.execute("SELECT set_config('DateStyle', %s, false)", [style])
    with db.cursor().copy(f"COPY ({days}) TO STDOUT (FORMAT csv, HEADER)") as copy:
        rows = read(b"".join(copy))
    db.execute("SET DateStyle = 'ISO, DMY'")
    assert [
        db.execute("SELECT %(day)s::date, %(local)s::timestamp", row).fetchone() for row in rows
    ] == expected


@pytest.mark.parametrize("time", ["14:00 Europe/Paris", "18:30+0530", "8:00 AM -5", "13:00 GMT"])
def test_postgresql_reads_each_zone_as_it_was_meant(read, db, time):
    [row] = read(f"at\n25.1.2024 {time}\n")
    assert db.execute("SELECT %(at)s::timestamptz = '2024-01-25 13:00+00'", row).fetchone() == (True,)


CATALOG = """
    SELECT attname, coalesce(base.typname, own.typname), own.typcategory
    FROM pg_attribute JOIN pg_type own ON own.oid = atttypid
    LEFT JOIN pg_type base ON base.oid = own.typbasetype
    WHERE attrelid = %s::regclass AND attnum > 0
"""


def test_pagila_reads_as_copy_reads_it(db, pagila_dir):
    db.execute((pagila_dir / "tables.sql").read_text())
    total = 0
    for path in pagila_dir.glob("*.csv"):
        columns = [Column(*row) for row in db.execute(CATALOG, [path.stem])]
        rows = [row for _, row in read_rows(path, columns, ImportOptions())]
        select = sql.SQL("SELECT {} FROM {} LIMIT 0").format(
            sql.SQL(",").join(map(sql.Identifier, rows[0])), sql.Identifier(path.stem)
        )
        db.execute(sql.SQL("CREATE TABLE ours AS {0}; CREATE TABLE theirs AS {0}").format(select))
        with db.cursor().copy("COPY theirs FROM STDIN (FORMAT csv, HEADER match)") as copy:
            copy.write(path.read_bytes())
        with db.cursor().copy("COPY ours FROM STDIN") as copy:
            for row in rows:
                copy.write_row(list(row.values()))
        ours = db.execute("SELECT ours::text FROM ours ORDER BY 1").fetchall()
        assert ours == db.execute("SELECT theirs::text FROM theirs ORDER BY 1").fetchall()
        db.execute("DROP TABLE ours, theirs")
        total += len(ours)
    assert total == 49_636
