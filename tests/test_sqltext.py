"""The lexer: tokens, their positions, and edits by position."""

import random

import pytest

from sidecar.sqltext import dotted_names, splice, split_statements, tokenize


def spelled(sql, **options):
    return [f"{token.kind} {token.value}" for token in tokenize(sql, **options)]


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("", []),
        ("ORDER /* a /* b */ c */ BY -- d\n Éa$1", ["word order", "word by", "word Éa$1"]),
        ('"A""b".c', ['quoted A"b', "symbol .", "word c"]),
        (r"'a''\' E'\';' $x$ $$ $x$", [r"string 'a''\'", r"string E'\';'", "string $x$ $$ $x$"]),
        ("$1,$12::int", ["parameter $1", "symbol ,", "parameter $12", "symbol :", "symbol :", "word int"]),
        ("DECLARE a; DO b", ["word declare", "word a", "symbol ;", "word do", "word b"]),
        ("a %s 1.5e3", ["word a", "symbol %", "word s", "number 1.5e3"]),
        ("a#--b\n", ["word a", "symbol #"]),
    ],
)
def test_tokens(sql, expected):
    assert spelled(sql) == expected


def test_psycopg_placeholders_are_parameters():
    assert spelled("""%(it's now)s %b %%s ? '%s' "5%%\"""", placeholders=True) == [
        *("parameter %(it's now)s", "parameter %b", "symbol %", "word s", "symbol ?"),
        *("string '%s'", "quoted 5%"),
    ]


@pytest.mark.parametrize("sql", ["'a", '"a', "$a$ b", "a /* b", "/*/* a */ select */ delete"])
def test_text_that_cannot_be_read_is_refused(sql):
    with pytest.raises(ValueError, match="comment"):
        tokenize(sql)


def test_positions_hold_in_any_order_of_tokens():
    texts = ["a", "Straße", '"a;""b"', "'é;\n'''", r"E'\\\''", "$$;'$$", "$é$ $$ $é$", "$1", "%s", "%(a b)s"]
    texts += ["%%", "12", "(", ";", "*", "😀", "x'1F'", "U&'a'"]
    gaps = [" ", "\n", "\r\n", " \t ", " /* ' /* ; */ */ ", " -- ' \n"]
    chance = random.Random(1)
    for _ in range(300):
        chosen = chance.choices(texts, k=8)
        sql = "".join(chance.choice(gaps) + text for text in chosen) + chance.choice(["", *gaps])
        assert [sql[token.start : token.end] for token in tokenize(sql, placeholders=True)] == chosen, sql


def test_statements_end_at_semicolons_outside_quotes():
    statements = split_statements(tokenize("""; a ';' ";";; b"""))
    assert [[token.value for token in tokens] for tokens in statements] == [["a", "';'", ";"], ["b"]]


def test_names_are_replaced_by_position():
    sql = """SELECT Public . "T".a, (b).c, now(), 'public."T"' FROM public."T" -- public."T\""""
    tokens = tokenize(sql)
    names = list(dotted_names(tokens))
    assert [".".join(name.values) for name in names] == [
        "select",
        "public.T.a",
        "b",
        "now",
        "from",
        "public.T",
    ]
    assert tokens[names[3].after].spells("(")
    tables = [name.parts for name in names if name.values[:2] == ("public", "T")]
    edits = [(parts[0].start, parts[1].end, "copy") for parts in tables]
    assert splice(sql, edits) == """SELECT copy.a, (b).c, now(), 'public."T"' FROM copy -- public."T\""""
    with pytest.raises(ValueError, match="overlap"):
        splice(sql, [(0, 2, ""), (1, 3, "")])
