"""With unchanged code, replay changes nothing and refuses nothing, whatever work the database did."""

import pytest

import sidecar as sc
from tests.replay.oracle.sites import model, noted, savepoint, statements, trigger, value

KEYS = {
    "serial": "serial",
    "identity": "bigint GENERATED ALWAYS AS IDENTITY",
    "uuid": "uuid DEFAULT gen_random_uuid()",
}
ORDERS = """
    CREATE TABLE orders (id serial PRIMARY KEY, total int NOT NULL DEFAULT 0);
    CREATE TABLE line (id serial PRIMARY KEY, order_id int REFERENCES orders {action}, amount int);
    CREATE TABLE tally (id serial PRIMARY KEY, seen int);
    INSERT INTO orders VALUES (1, 0), (2, 0);
    INSERT INTO line (order_id, amount) VALUES (1, 10), (2, 20);"""
CARDS = """
    CREATE TABLE card (id int PRIMARY KEY, holder text, number text);
    CREATE TABLE receipt (id serial PRIMARY KEY, ending text, fee int);"""


@pytest.mark.parametrize("restarted", [["orders"], ["line"], ["orders", "line"]], ids="+".join)
def test_a_handler_runs_before_and_after_a_baseline(site, restarted):
    site.create("""
        CREATE TABLE orders (id serial PRIMARY KEY, total int);
        CREATE TABLE line (id serial PRIMARY KEY, order_id int REFERENCES orders)""")
    place = statements(
        "INSERT INTO orders (total) VALUES (10)", "INSERT INTO line (order_id) SELECT max(id) FROM orders"
    )
    app = site.deploy(place, on="orders")
    site.call()
    for table in restarted:
        app.baseline(table)
    site.call()
    site.assert_unchanged_by_replay()


@pytest.mark.parametrize("restart", ["baseline", "prune"])
def test_a_handler_of_one_table_runs_before_and_after_the_log_restarts(site, restart, tmp_path):
    site.create("CREATE TABLE orders (id serial PRIMARY KEY, total int)")
    app = site.deploy(statements("INSERT INTO orders (total) VALUES (10)"), on="orders")
    site.call()
    second = site.call()
    if restart == "baseline":
        app.baseline("orders")
    else:
        app.prune(second, tmp_path / "old.jsonl")
    site.call()
    site.assert_unchanged_by_replay()


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize("action", ["NOTHING", "UPDATE SET uses = tag.uses + 1"])
@pytest.mark.parametrize("at_once", [False, True], ids=["singly", "at once"])
def test_a_handler_upserts(site, key, action, at_once):
    def tag(ctx, names):
        upsert = f"INSERT INTO tag (name) SELECT unnest(%s::text[]) ON CONFLICT (name) DO {action}"
        for some in [names] if at_once else [[name] for name in names]:
            ctx.connection.execute(upsert, [some])

    site.create(f"CREATE TABLE tag (id {KEYS[key]} PRIMARY KEY, name text UNIQUE, uses int DEFAULT 1)")
    site.deploy(tag, on="tag")
    for names in ("ab", "bc", "a", "dacbe"):
        site.call(names=list(names))
    assert site.assert_unchanged_by_replay().notes == []


@pytest.mark.parametrize("key", ["serial", "uuid"])
@pytest.mark.parametrize(
    "attempt",
    [
        pytest.param("INSERT INTO page (slug) VALUES ('home')", id="unique"),
        pytest.param("INSERT INTO page (slug) VALUES ('')", id="check"),
        pytest.param("INSERT INTO page (slug, parent) VALUES ('lost', 'nowhere')", id="foreign key"),
        pytest.param("INSERT INTO page (slug) VALUES ('admin')", id="trigger"),
        pytest.param("INSERT INTO page (slug) VALUES ('one'), ('two'), ('home')", id="third row"),
    ],
)
def test_a_handler_tries_an_insert_under_a_savepoint(site, key, attempt):
    def add(ctx, slug):
        with savepoint(ctx):
            ctx.connection.execute(attempt)
            return
        ctx.connection.execute("INSERT INTO page (slug) VALUES (%s)", [slug])

    site.create(f"""
        CREATE TABLE page (id {KEYS[key]} PRIMARY KEY, slug text UNIQUE CHECK (slug <> ''),
                           parent text REFERENCES page (slug));
        {trigger("reserve", "AFTER INSERT ON page", "IF NEW.slug = 'admin' THEN RAISE 'reserved'; END IF")}
        INSERT INTO page (slug) VALUES ('home')""")
    site.deploy(add, on="page")
    site.call(slug="home-2")
    site.call(slug="home-3")
    assert site.column("SELECT slug FROM page ORDER BY 1") == ["home", "home-2", "home-3"]
    assert site.assert_unchanged_by_replay().notes == []


def test_a_handler_rolls_back_an_insert_that_worked(site):
    site.create("CREATE TABLE page (id serial PRIMARY KEY, slug text, made timestamptz DEFAULT now())")
    add = statements(
        "INSERT INTO page (slug) VALUES ('first')",
        "SAVEPOINT draft",
        "INSERT INTO page (slug) VALUES ('draft'), ('draft'), ('draft')",
        "ROLLBACK TO draft",
        "INSERT INTO page (slug) VALUES ('last')",
    )
    site.deploy(add, on="page")
    site.call()
    site.call()
    assert site.assert_unchanged_by_replay().notes == []


def test_a_handler_catches_a_nested_requests_conflict(site):
    class AddPage(sc.Create[model("page")]):
        slug: str

    def add(ctx, slug):
        for candidate in (slug, f"{slug}-2", f"{slug}-3"):
            with savepoint(ctx):
                return ctx.execute(AddPage(slug=candidate))
        raise AssertionError("Every slug was taken.")

    site.create("CREATE TABLE page (id serial PRIMARY KEY, slug text UNIQUE)")
    site.deploy(add, on="page", requests=[AddPage])
    for _ in range(3):
        site.call(slug="home")
    assert site.assert_unchanged_by_replay().notes == []


@pytest.mark.parametrize(
    ("action", "change", "query", "right"),
    [
        ("ON DELETE CASCADE", "DELETE FROM orders WHERE id = 1", "count(*) FROM line", 1),
        ("ON DELETE SET NULL", "DELETE FROM orders WHERE id = 1", "count(order_id) FROM line", 1),
        ("ON UPDATE CASCADE", "UPDATE orders SET id = 0 WHERE id = 1", "min(order_id) FROM line", 0),
    ],
)
def test_a_handler_reads_what_a_cascade_did(site, action, change, query, right):
    site.create(ORDERS.format(action=action))
    site.sql("SELECT setval('orders_id_seq', 2)")
    site.deploy(statements(change, f"INSERT INTO tally (seen) SELECT {query}"), on="tally")
    site.call()
    assert site.value("SELECT seen FROM tally") == right
    assert site.assert_unchanged_by_replay().notes == []


@pytest.mark.parametrize(
    ("each", "body"),
    [
        ("FOR EACH ROW", "UPDATE orders SET total = total + NEW.amount WHERE id = NEW.order_id"),
        (
            "REFERENCING NEW TABLE AS added FOR EACH STATEMENT",
            "UPDATE orders SET total = total + amount FROM added WHERE orders.id = order_id",
        ),
    ],
    ids=["row", "statement"],
)
def test_a_handler_reads_what_a_trigger_did(site, each, body):
    site.create(ORDERS.format(action="") + trigger("keep_total", "AFTER INSERT ON line", body, each=each))
    site.sql("SELECT setval('orders_id_seq', 2)")
    add = statements(
        "INSERT INTO line (order_id, amount) VALUES (1, 7)",
        "INSERT INTO tally (seen) SELECT total FROM orders WHERE id = 1",
    )
    site.deploy(add, on="tally")
    site.call()
    site.call()
    assert site.column("SELECT seen FROM tally ORDER BY id") == [7, 14]
    assert site.assert_unchanged_by_replay().notes == []


class Card(sc.Model, table="card"):
    id: int
    holder: str
    number: str | None


READS = {
    "in Python": lambda ctx: ctx.get(Card, 1).number[-4:],
    "in SQL": lambda ctx: value(ctx, "SELECT right(number, 4) FROM card"),
    "as a whole row": lambda ctx: value(ctx, "SELECT to_jsonb(card) FROM card")["number"][-4:],
    "in a condition": lambda ctx: "1111" * value(ctx, "SELECT count(*) FROM card WHERE number LIKE '%1111'"),
}


def charge_card(site, read, **options):
    def charge(ctx):
        ctx.connection.execute("INSERT INTO receipt (ending) VALUES (%s)", [read(ctx)])

    class AddCard(sc.Create[Card]):
        id: int

    site.create(CARDS, card=options)
    site.sql("INSERT INTO card VALUES (1, 'Ada', '4000-1111')")
    site.deploy(charge, on="receipt", requests=[AddCard])
    return site.call()


@pytest.mark.parametrize("read", READS)
@pytest.mark.parametrize("hidden", ["mask", "ignore"])
@pytest.mark.parametrize("later", ["UPDATE card SET number = '4000-2222'", "DELETE FROM card"])
def test_a_handler_read_a_hidden_cell_that_has_changed_or_gone(site, read, hidden, later):
    charge_card(site, READS[read], **{hidden: ["number"]})
    site.sql(later)
    # The image of an ignored cell happens to have what the handler read.
    assert site.assert_unchanged_by_replay().notes or hidden == "ignore"
    assert site.value("SELECT ending FROM receipt") == "1111"


@pytest.mark.parametrize("read", READS)
def test_a_handler_read_a_cell_that_has_been_erased(site, read):
    charge_card(site, READS[read])
    site.sql("UPDATE card SET number = '4000-2222'")
    site.app.erase("card", 1, ["number"])
    assert site.assert_unchanged_by_replay().notes
    assert site.value("SELECT ending FROM receipt") == "1111"


def test_a_trigger_read_a_masked_cell_that_has_changed(site):
    copy = trigger("ending", "BEFORE INSERT ON receipt", "NEW.ending := (SELECT right(number, 4) FROM card)")
    site.create(CARDS + copy, card={"mask": ["number"]})
    site.sql("INSERT INTO card VALUES (1, 'Ada', '4000-1111')")
    app = site.deploy(requests=[])
    site.send(app.request_type("CreateReceipt")(fee=1))
    site.sql("UPDATE card SET number = '4000-2222'")
    site.assert_unchanged_by_replay()


@pytest.mark.parametrize("hidden", ["mask", "ignore"])
def test_fetching_a_row_with_a_hidden_cell_does_not_keep_a_fix_out(site, hidden):
    class AddCard(sc.Create[Card]):
        id: int

    def charging(rate):
        def charge(ctx):
            ctx.connection.execute(
                "INSERT INTO receipt (fee) VALUES (%s)", [len(ctx.get(Card, 1).holder) * rate]
            )

        return charge

    site.create(CARDS, card={hidden: ["number"]})
    site.sql("INSERT INTO card VALUES (1, 'Ada', '4000-1111')")
    site.deploy(charging(1), on="receipt", requests=[AddCard])
    site.call()
    site.sql("UPDATE card SET holder = 'Ada L.'")
    site.deploy(charging(2), on="receipt", requests=[AddCard])
    report = site.mend()
    assert site.value("SELECT number FROM card") == "4000-1111"
    # The log does not show whether an ignored cell has changed.
    assert site.value("SELECT fee FROM receipt") == 6 or (hidden == "ignore" and noted(report, "receipt"))


NUMBERED = {
    "text key": "CREATE TABLE invoice (id text PRIMARY KEY DEFAULT 'INV-' || nextval('inv'), total int)",
    "padded": """CREATE TABLE invoice (id serial PRIMARY KEY, total int,
                     number text UNIQUE DEFAULT 'INV-' || lpad(nextval('inv')::text, 6, '0'))""",
    "scaled": "CREATE TABLE invoice (id bigint PRIMARY KEY DEFAULT nextval('inv') * 10 + 7, total int)",
    "in a function": """
        CREATE FUNCTION next_number() RETURNS text LANGUAGE plpgsql AS $$
            BEGIN RETURN 'INV-' || nextval('inv'); END $$;
        CREATE TABLE invoice (id text PRIMARY KEY DEFAULT next_number(), total int)""",
    "in a trigger": "CREATE TABLE invoice (id text PRIMARY KEY, total int);"
    + trigger("number", "BEFORE INSERT ON invoice", "NEW.id := 'INV-' || nextval('inv')"),
}


@pytest.mark.parametrize("numbered", NUMBERED)
def test_a_copys_next_number_is_unused(site, make_site, numbered):
    schema = f"CREATE SEQUENCE inv; {NUMBERED[numbered]}"
    site.create(schema)
    app = site.deploy()
    for total in (1, 2, 3):
        site.send(app.request_type("CreateInvoice")(total=total))
    copy = make_site(installed=False)
    copy.db.execute(schema)
    assert app.replay(into=copy.dsn).ok
    assert copy.contents() == site.contents()
    assert copy.value("SELECT nextval('inv')") > 3


def test_a_copy_from_a_file_has_an_unused_next_number_or_a_note(site, make_site, tmp_path):
    schema = f"CREATE SEQUENCE inv; {NUMBERED['text key']}"
    site.create(schema)
    site.sql("INSERT INTO invoice (total) VALUES (1), (2), (3)")
    site.deploy().export(tmp_path / "log.jsonl")
    copy = make_site(installed=False)
    copy.db.execute(schema)
    with sc.App(copy.dsn) as app:
        report = app.replay(source=tmp_path / "log.jsonl")
    assert copy.contents() == site.contents()
    assert copy.value("SELECT nextval('inv')") > 3 or noted(report, "inv")
