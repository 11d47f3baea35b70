"""The chain worked out a second time, from docs/evidence.md and with none of Sidecar's code."""

import csv
import hashlib
import json
from datetime import UTC, datetime, timedelta

from hypothesis import given
from hypothesis import strategies as st
from psycopg.rows import dict_row

import sidecar as sc
from sidecar.evidence.members import split_members
from sidecar.evidence.seals import check_chain
from tests.evidence.people import add_people, request, write


def sha(data):
    return hashlib.sha256(data).digest()


def zeroed(*items):
    texts = ("" if item is None else item.hex() if isinstance(item, bytes) else str(item) for item in items)
    return b"".join(text.encode() + b"\0" for text in texts)


def array(*items):
    return json.dumps(items, ensure_ascii=False)


def micro(time):
    return (time - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)


def members(text):
    found, rest = [], (text or "{}").strip()[1:].strip()
    while rest != "}":
        pair = []
        for _ in range(2):
            rest = rest.lstrip(",: \n")
            end = json.JSONDecoder().raw_decode(rest)[1]
            pair.append(rest[:end])
            rest = rest[end:].strip()
        found.append(pair)
    return found


def cells_of(image):
    if image is None:
        return []
    fields = next(csv.reader([image[1:-1]], escapechar="\\"))
    return [field or None for field in fields]  # No test value is the empty string.


def rows(db, query, *params):
    return db.cursor(row_factory=dict_row).execute(query, params).fetchall()


def parts_of(db, event_id):
    texts = "body::text, context::text, meta::text, xid::text"
    (e,) = rows(db, f"SELECT *, {texts} FROM sidecar.event WHERE id = %s", event_id)
    body, context = members(e["body"]), [pair for pair in members(e["context"]) if pair[0] != '"erased"']
    e |= {"has_body": e["body"] is not None} | {n: micro(e[n]) for n in ("event_date", "transaction_began")}
    fixed = (
        "id event_type table_id key event_date rows_updated request_type request_version has_body user_id "
        "db_user ref_id xid transaction_began"
    )
    yield (
        [
            array(*map(e.get, fixed.split())),
            *(",".join(name for name, _ in each) for each in (body, context)),
        ],
        dict(members(e["context"])).get('"erased"', ""),
        [e[name] for name in ("user_name", "remote_ip", "ref_id_str", "meta", "idempotency_key")]
        + [None if value == '"[erased]"' else value for _, value in body]
        + [None if value == "null" else value for _, value in context],
    )
    fixed = "position table_id layout_id nested key old_key masked_changed drifted"
    for c in rows(db, "SELECT *, drifted::text FROM sidecar.change WHERE token = %s ORDER BY 2", e["token"]):
        old, new = cells_of(c["old"]), cells_of(c["new"])
        mark = array(*c["erased"]) if c["erased"] else ""
        yield [array(*map(c.get, fixed.split())), len(old), len(new)], mark, old + new


def digest_of(db, record):
    kept, digests = record["kept_salts"] or {}, b""
    accounts = [
        rows(db, "SELECT context FROM sidecar.event WHERE id = %s", erase_id)[0]["context"]["removed"]
        for erase_id in reversed(record["erased_by"] or [])
    ]

    def child(node, salt, n):
        children = bytes.fromhex(kept[node]) if node in kept else hashlib.shake_256(salt).digest(16 * n + 16)
        return children[16 * n : 16 * n + 16]

    for p, (header, mark, cells) in enumerate(parts_of(db, record["event_id"])):
        salt = child(f"block {p // 1024}", child("event", record["salt"], p // 1024), p % 1024)
        commitments = [
            bytes(32) if cell is None else sha(child(f"part {p}", salt, c) + cell.encode())
            for c, cell in enumerate(cells)
        ]
        for removal in filter(None, [each[str(record["event_id"])].get(str(p)) for each in accounts]):
            assert mark == removal["now"]
            mark = removal["was"]
            for c, commitment in removal["cells"].items():
                assert cells[int(c)] is None
                commitments[int(c)] = bytes.fromhex(commitment)
        digests += sha(zeroed(*header, mark) + b"".join(commitments))
    return sha(digests)


def heads(db):
    head = bytes(32)
    for seal in rows(db, "SELECT * FROM sidecar.seal ORDER BY number"):
        records = rows(db, "SELECT * FROM sidecar.sealed_event WHERE seal = %s", seal["number"])
        digests = {int(event_id): digest for event_id, digest in (seal["archived"] or {}).items()}
        digests |= {record["event_id"]: digest_of(db, record).hex() for record in records}
        facts = rows(
            db, "SELECT fact FROM sidecar.sealed_fact WHERE seal = %s ORDER BY place", seal["number"]
        )
        head = sha(
            zeroed("sidecar seal 1", head, seal["number"], micro(seal["sealed_at"]))
            + zeroed(seal["settled"], seal["pruned"], seal["last_id"])
            + zeroed(sha(zeroed(*[f"{event_id} {digests[event_id]}" for event_id in sorted(digests)])))
            + zeroed(sha(zeroed(*[row["fact"] for row in facts])))
        )
        yield head.hex()


def test_the_documented_encoding_gives_the_same_heads(app, db, tmp_path):
    awkward = 'é "q" \\ \t\x01, 😀 (x)'
    add_people(app, 2)
    user = sc.User(awkward, awkward, roles=["desk"])
    patch = app.request_type("PatchPerson")(id=1, name=awkward, email=None)
    app.execute(
        patch, user=user, meta={"z": [1.5], "a": awkward}, remote_ip="203.0.113.9", idempotency_key="k"
    )
    write(db, "INSERT INTO person SELECT n, 'bulk', n || '@example.com' FROM generate_series(10, 2100) n")
    write(db, "UPDATE person SET id = 3 WHERE id = 2")
    db.execute("ALTER TABLE person ADD extra text")
    write(db, "DELETE FROM person WHERE id IN (3, 2050)")
    app.track("person", mask=["visits"])
    request(app, "PatchPerson", id=1, visits=5)
    anchors = [app.seal()]
    assert list(heads(db)) == anchors
    layouts = rows(db, "SELECT * FROM sidecar.layout")
    names = ("id", "table_id", "columns", "types", "column_ids", "key", "masked")
    assert {row["fact"] for row in rows(db, "SELECT fact FROM sidecar.sealed_fact")} == {
        *(array("layout", *map(each.get, names)) for each in layouts),
        *(array("start", s["id"], s["since_event"], micro(s["since"]), s["pinned_until"]) for s in layouts),
    }

    for key, column in [(3, "email"), (2050, "email"), (3, "name")]:
        app.erase("person", key, [column])
    anchors.append(app.seal())
    assert list(heads(db)) == anchors

    app.prune(2, tmp_path / "archive.jsonl")
    assert list(heads(db)) == [*anchors, app.seal()]


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text('"\\{}[]:, a'), inner),
    max_leaves=8,
)


@given(st.dictionaries(st.text('"\\{}[]:, a'), JSON), st.sampled_from([None, 1]), st.booleans())
def test_members_are_those_that_a_json_parser_finds(document, indent, ascii_only):
    found = split_members(json.dumps(document, indent=indent, ensure_ascii=ascii_only))
    assert [(member.name, json.loads(member.value)) for member in found] == list(document.items())


def test_no_writer_can_make_an_event_that_cannot_be_sealed(app, db):
    add_people(app, 3)
    deep = '{"a": ' + "[" * 3000 + "9" * 5000 + "]" * 3000 + "}"
    for event_id, body in enumerate([deep, '"\\u0000\\ud800"', '{"a": 1, "a": 2}'], 1):
        db.execute("UPDATE sidecar.event SET context = %s::text::json WHERE id = %s", [body, event_id])
    assert check_chain(db, anchor=app.seal()) == []
