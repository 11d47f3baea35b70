import codecs
import gzip
import io
import json
import re

import pytest

import sidecar as sc
from sidecar import Selection, commands
from sidecar.log import jsonl
from sidecar.log.export import export
from sidecar.log.jsonl import check_file
from sidecar.log.reading import read_events
from sidecar.log.transfer import load_log
from tests.support import logs
from tests.support.databases import temporary_database
from tests.support.logs import connected, event_ids


@pytest.fixture(scope="module")
def source_dsn(server_dsn):
    with temporary_database(server_dsn) as dsn:
        logs.write_history(dsn)
        yield dsn


@pytest.fixture
def source(source_dsn):
    with connected(source_dsn) as db:
        yield db


@pytest.fixture
def path(source, tmp_path):
    export(source, tmp_path / "log.jsonl")
    return tmp_path / "log.jsonl"


def events(path):
    return list(sc.JsonLinesStore(path).read(Selection()))


def test_each_line_is_an_object_with_the_columns_of_crud_event(source, path):
    columns = {column.name for column in source.execute("SELECT * FROM sidecar.crud_event").description}
    objects = [json.loads(line) for line in path.read_bytes().splitlines()]
    assert [each["id"] for each in objects] == event_ids(source)
    assert all(columns <= each.keys() for each in objects)
    assert objects[1]["request_body"]["name"] == logs.AWKWARD
    assert check_file(path) == len(objects)


def test_streams_get_the_same_utf8(source, path):
    text, legacy = io.StringIO(newline=""), io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    export(source, text)
    export(source, legacy)
    assert text.getvalue().encode() == legacy.buffer.getvalue() == path.read_bytes()


@pytest.mark.parametrize("chunk", [40, 257, 1000])
def test_a_line_longer_than_a_chunk(source, path, monkeypatch, chunk):
    monkeypatch.setattr(jsonl, "CHUNK", chunk)
    assert events(path) == list(read_events(source, Selection()))


def test_a_failed_export_leaves_the_old_file(source, path):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = path.read_bytes()
    with pytest.raises(KeyboardInterrupt):
        export(source, path, progress=interrupt)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], before)


HARMLESS = {
    "byte-order mark": lambda data: codecs.BOM_UTF8 + data,
    "CRLF": lambda data: data.replace(b"\n", b"\r\n"),
    "blank lines": lambda data: b"\n" + data.replace(b"\n", b" \n\n"),
    "no last newline": lambda data: data[:-1],
    "joined to itself": lambda data: data + data,
    "reversed": lambda data: b"".join(data.splitlines(True)[::-1]),
}


@pytest.mark.parametrize("change", HARMLESS)
def test_harmless_changes(source, path, db, change):
    path.write_bytes(HARMLESS[change](path.read_bytes()))
    db.execute(logs.TABLES)
    load_log(sc.JsonLinesStore(path), db)
    assert logs.raw_log(db) == logs.raw_log(source)


def without(data, place):
    kept = data.splitlines(True)
    del kept[place]
    return b"".join(kept)


DAMAGE = {
    "line 2: event 2 does not match its checksum": lambda data: data.replace(b'"ada"', b'"eve"', 1),
    "line 14: the file ends in the middle": lambda data: data[:-30],
    "holds 13 of the 14 events": lambda data: without(data, -1),
    "lines were removed": lambda data: without(data, 3),
    "Its first line is missing": lambda data: without(data, 0),
    "line 1: the file is not UTF-8": lambda data: data.decode().encode("utf-16"),
    "line 1: the file is compressed": gzip.compress,
    "line 15: it is not an exported event": lambda data: data + b"id,name\n",
    "line 1: it does not end with a checksum": lambda data: b'{"id":1,"name":"a row"}',
    "holds no events": lambda data: b"",
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damage_is_named_and_nothing_is_loaded(path, db, message):
    path.write_bytes(DAMAGE[message](path.read_bytes()))
    db.execute(logs.TABLES)
    with pytest.raises(sc.InvalidRequest, match=re.escape(message)):
        load_log(sc.JsonLinesStore(path), db)
    assert event_ids(db) == []


def test_two_logs_in_one_file(path, db):
    logs.start(db, "item")
    db.execute("INSERT INTO item VALUES (1)")
    with path.open("a", encoding="utf-8") as file:
        export(db, file)
    with pytest.raises(sc.InvalidRequest, match=r"line 15: .* mixes two logs"):
        events(path)


@pytest.mark.parametrize("kept", [1, 6, 8, 15, 200, -2, -1])
def test_append_mends_the_line_that_a_killed_writer_left(path, kept):
    whole, expected = path.read_bytes(), events(path)
    *before, last = whole.splitlines(True)
    path.write_bytes(b"".join(before) + last[:kept])
    sc.JsonLinesStore(path).append(expected)
    assert path.read_bytes() == whole


@pytest.mark.parametrize("text", ["my notes", '{"id":1,"name":"a row"}', '{"id": 1}\n'])
def test_append_leaves_a_foreign_file_alone(path, text):
    expected = events(path)
    path.write_text(text)
    with pytest.raises(sc.InvalidRequest, match="line 1"):
        sc.JsonLinesStore(path).append(expected)
    assert path.read_text() == text


def test_a_store_notices_what_others_do_to_its_file(path):
    expected, store = events(path), sc.JsonLinesStore(path)
    assert list(store.read(Selection())) == expected
    path.write_bytes(b"")
    sc.JsonLinesStore(path).append(expected[::-1][:3])
    assert list(store.read(Selection())) == expected[-3:]
    sc.JsonLinesStore(path).append(expected)
    assert list(store.read(Selection())) == expected


def test_missing_files_and_folders(source, tmp_path):
    with pytest.raises(sc.SidecarError, match=r"Cannot read .*nothing: No such file"):
        events(tmp_path / "nothing")
    with pytest.raises(sc.SidecarError, match=r"Cannot write .*log: No such file"):
        export(source, tmp_path / "nothing" / "log")


def rewritten(path, edit):
    """With good checksums, as a store with a fault would give them."""
    store = logs.memory_store()
    store.lines = {event.id: edit(event.model_dump_json()) for event in events(path)}
    return store


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (r"\"numeric\"", r"\"text; CREATE TABLE ran ()\"", "not the name of a type"),
        (r"\"integer\"], \"masked", r"\"int) FROM ran --\"], \"masked", "not the name of a type"),
        (r"\"table_name\":\"bulk\"", r"\"table_name\":\"bulk; CREATE TABLE ran ()\"", "has no table"),
        (r"\"format\":1", r"\"format\":2", "format"),
        ('"cost":null,', "", "must keep every cell"),
        ('"more_changes":false', '"more_changes":true', "not whole"),
    ],
)
def test_a_store_that_altered_its_events(path, db, old, new, message):
    db.execute(logs.TABLES)
    with pytest.raises(sc.SidecarError, match=message):
        load_log(rewritten(path, lambda text: text.replace(old, new)), db)
    assert (event_ids(db), db.execute("SELECT to_regclass('ran')").fetchone()) == ([], (None,))


def test_the_command(source_dsn, path, capsys):
    assert commands.run(["export", "--dsn", source_dsn]) == 0
    assert capsys.readouterr().out.encode() == path.read_bytes()
    path.write_text("mine")
    assert commands.run(["export", str(path), "--dsn", source_dsn]) == 2
    assert ("--force" in capsys.readouterr().err, path.read_text()) == (True, "mine")
    assert commands.run(["export", str(path), "--force", "--dsn", source_dsn]) == 0
    assert check_file(path) == 14
