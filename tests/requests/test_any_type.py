"""Whatever its types, a request is accepted just when pydantic accepts it, and replays to the same row.

Types and values are generated as source code, so that another process can have the same types.
"""

import decimal
import json
import os
import re
import subprocess
import sys
import types
from typing import NamedTuple

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

import sidecar as sc
from tests.requests import vocabulary
from tests.requests.support import select
from tests.support import CHECKOUT


class Sample(NamedTuple):
    annotation: str
    python: str
    json: str


MOMENTS = [
    "dt.datetime(2020, 1, 2, 3, 4, 5, 6)",
    "dt.datetime(2020, 1, 2, tzinfo=dt.UTC)",
    "dt.datetime(2020, 3, 29, 2, 30, tzinfo=ZoneInfo('Europe/Paris'))",  # The clocks skipped it.
    "dt.datetime(2020, 10, 25, 2, 30, fold=1, tzinfo=ZoneInfo('Europe/Paris'))",
]
ADDRESSES = ["{'city': 'a'}", "Address(city='a')", "UsAddress(city='a', state='TX')", "foreign_address()"]
LEAVES = {
    # For each type: values in Python, and values in JSON.
    "int": (["1", "-10**30", "'7'", "True", "Level.HIGH"], ["1", '"7"', "2.0", "2.00", "1e2"]),
    "pd.StrictInt": (["1", "'1'"], ["1", '"1"', "1e0"]),
    "bool": (["True", "'yes'", "0"], ["true", '"yes"', "1"]),
    "pd.StrictBool": (["False", "'yes'"], ["false", '"yes"', "1"]),
    "float": (["0.1", "-0.0", "float('inf')", "3"], ["0.1", "2.50", "1e22", "3", "NaN"]),
    "Decimal": (["Decimal('1.50')", "'1e3'", "2"], ["1.5", "2.50", '"1.10"', "0.12345678901234567890123"]),
    "Cents": (["Decimal('1.50')", "2"], ["1.25", "2"]),
    "str": (["'a'", "'é\"\\\\'", "b'hi'", "Order.Status.OPEN"], ['"a"', '"2020-01-02"', '"\\u00e9"']),
    "Annotated[str, pd.BeforeValidator(doubled)]": (["'a'"], ['"a"']),
    "bytes": (["b'hi'", "b'\\xff\\0'", "'hi'", "bytearray(b'a')"], ['"hi"']),
    "pd.Base64Bytes": (["b'aGk='"], ['"aGk="']),
    "dt.date": (["dt.date(2020, 1, 2)", "'2020-01-02'"], ['"2020-01-02"', "86400"]),
    "Annotated[dt.date, pd.Strict()]": (["dt.date.max", "'2020-01-02'"], ['"2020-01-02"', "86400"]),
    "dt.datetime": (MOMENTS, ['"2020-01-02T03:04:05+01:00"', "1.50"]),
    "dt.time": (["dt.time(1, 2, tzinfo=dt.UTC)", "'01:02'"], ['"01:02"']),
    "dt.timedelta": (["dt.timedelta(days=30, seconds=7)", "-dt.timedelta.resolution"], ['"P30DT7S"', "1.5"]),
    "UUID": (["UUID(int=5)", "'0' * 32"], [f'"{"0" * 32}"']),
    "IPv4Address": (["IPv4Address('192.0.2.1')", "'192.0.2.1'"], ['"192.0.2.1"']),
    "PurePosixPath": (["PurePosixPath('a/b')", "'a/b'"], ['"a/b"']),
    "Fraction": (["Fraction(1, 3)", "'1/3'"], ['"1/3"']),
    "pd.AnyUrl": (["pd.AnyUrl('https://example.org')", "'https://example.org'"], ['"https://example.org"']),
    "pd.Json[list[int]]": (["'[1]'"], ['"[1]"']),
    "pd.JsonValue": (["{'a': [1.5, None]}"], ['{"a": [2.50, null]}', "1"]),
    "Any": (["(1, Decimal('1.0'))", "{1: {'a', 'b'}}", "Rights.READ", *MOMENTS], ['{"a": 2.50}', "[1e0]"]),
    "Literal['a', 1]": (["'a'", "1"], ['"a"', "1"]),
    "Order.Status": (["Order.Status.OPEN", "Order.Status.SENT", "'open'"], ['"open"', '"sent"']),
    "Payment.Status": (["Payment.Status.OPEN", "Payment.Status.PAID"], ['"open"', '"paid"']),
    "Order.Status | Payment.Status": (["Order.Status.OPEN", "Payment.Status.OPEN"], ['"open"', '"paid"']),
    "Level": (["Level.LOW", "2"], ["1"]),
    "Rights": (["Rights.READ | Rights.WRITE"], ["1"]),
    "Address": (ADDRESSES, ['{"city": "a"}']),
    "Ticket": (["{}", "{'fee': 1}", "Ticket()"], ["{}", '{"fee": 2.50}']),
    "Tags": (["['a']", "Tags(['a'])"], ['["a"]']),
    "Point": (["(1, b'a')", "Point(Decimal(1))", "{'x': 1}"], ['[1, "a"]', '{"x": 1}']),
    "list[str]": (["set('abcdefgh')", "frozenset('abcdefgh')", "iter('ab')", "{'a': 1}.keys()"], ['["a"]']),
    "set[str]": (["set('abcdefgh')", "['b', 'a']"], ['["b", "a"]']),
}
WRAPPERS = [
    # An annotation, values in Python, and a value in JSON. Each @ is the inner one.
    ("list[@]", ["[@]", "(@, @)", "[]", "deque([@])"], "[@]"),
    ("tuple[@, ...]", ["(@,)", "[@, @]"], "[@, @]"),
    ("tuple[int, @]", ["(1, @)"], "[1, @]"),
    ("Sequence[@]", ["[@]", "(@,)"], "[@]"),
    ("deque[@]", ["deque([@])", "[@]"], "[@]"),
    ("dict[str, @]", ["{'k': @}", "OrderedDict(k=@)"], '{"k": @}'),
    ("Mapping[int, @]", ["{2: @, 1: @}"], '{"2": @}'),
    ("Annotated[@, ''] | None", ["@", "None"], "@"),
    ("NewType('New', @)", ["@"], "@"),
    ("TypeAliasType('Alias', @)", ["@"], "@"),
    ("Box[@]", ["{'item': @}", "Box[#](item=@)"], '{"item": @}'),
    ("Crate[@]", ["{'item': @}", "Crate(@)"], '{"item": @}'),
    ("Entry[@]", ["{'item': @}"], '{"item": @}'),
]
FIELDS = [
    # What follows the annotation, and the input in Python and in JSON.
    ("", "{'value': @}", '{"value": @}'),
    (" = pd.Field(alias='Value')", "{'Value': @}", '{"Value": @}'),
    (" = pd.Field(validation_alias=pd.AliasChoices('a', 'b'))", "{'b': @}", '{"b": @}'),
    (" = pd.Field(validation_alias=pd.AliasPath('a', 1))", "{'a': [0, @]}", '{"a": [0, @]}'),
    (" = pd.Field(default_factory=lambda: @)", "{}", "{}"),
    (" = pd.Field(default_factory=uuid4, validation_alias=pd.AliasPath('a', 'b'))", "{}", "{}"),
]


@st.composite
def leaves(draw):
    annotation = draw(st.sampled_from(list(LEAVES)))
    # One value in eight is another type's.
    python, in_json = LEAVES[annotation if draw(st.integers(0, 7)) else draw(st.sampled_from(list(LEAVES)))]
    return Sample(annotation, draw(st.sampled_from(python)), draw(st.sampled_from(in_json)))


@st.composite
def samples(draw):
    sample = draw(leaves())
    for _ in range(draw(st.integers(0, 2))):
        if draw(st.integers(0, 3)):
            annotation, python, in_json = draw(st.sampled_from(WRAPPERS))
            sample = Sample(
                annotation.replace("@", sample.annotation),
                draw(st.sampled_from(python)).replace("#", sample.annotation).replace("@", sample.python),
                in_json.replace("@", sample.json),
            )
        else:
            other = draw(leaves())
            members = draw(st.permutations([sample.annotation, other.annotation]))
            sample = sample._replace(annotation=" | ".join(f"Annotated[{each}, '']" for each in members))
    return sample


class Case(NamedTuple):
    annotation: str
    body: str
    """Of the class."""
    call: str
    """Of a method of the class."""


@st.composite
def cases(draw):
    sample = draw(samples())
    field, python, in_json = draw(st.sampled_from([FIELDS[0], *FIELDS]))
    config = draw(st.sampled_from(["", "", "strict=True", "use_enum_values=True"]))
    body = f"    model_config = pd.ConfigDict(extra='forbid', {config})\n"
    body += f"    value: {sample.annotation}{field.replace('@', sample.python)}\n"
    option = draw(st.sampled_from(["", "", "strict=True", "strict=False"]))
    if draw(st.booleans()):
        return Case(
            sample.annotation, body, f"model_validate_json({in_json.replace('@', sample.json)!r}, {option})"
        )
    return Case(sample.annotation, body, f"model_validate({python.replace('@', sample.python)}, {option})")


def outcome(case, base):
    """The instance, or pydantic's errors."""
    names = dict(vars(vocabulary))
    exec(f"class Made({base}):\n{case.body}", names)
    try:
        return eval(f"Made.{case.call}", names)
    except ValidationError as error:
        return [(problem["type"], problem["loc"]) for problem in error.errors()]
    except TypeError as error:  # From a validator, which pydantic lets through.
        return [(str(error), ())]


def without_chance(value):
    return re.sub(r"UUID\('[^']*-4[^']*'\)| at 0x\w+", "", vocabulary.described(value))


@settings(max_examples=400)
@given(cases())
def test_a_request_is_accepted_just_when_a_plain_model_is(case):
    plain, request = outcome(case, "pd.BaseModel"), outcome(case, "sc.Create[Row]")
    if isinstance(plain, list) or isinstance(request, list):
        assert request == plain
    elif not re.search(r"json\(.*(\.\d*0\b|\de\d|\d{20})", case.call):  # Else it keeps more digits.
        assert without_chance(request.value) == without_chance(plain.value)


REPLAY = """
import json, sys
import sidecar as sc
from made import TYPES

with sc.App(sys.argv[1], requests=TYPES) as app:
    report = app.replay()
    print(json.dumps([report.events, [str(difference) for difference in report.differences], report.notes]))
"""


def has_unknown_class(case):
    """Whether its value has a class that neither the log nor the type can name."""
    value = case.body.replace(case.annotation, "", 1) + case.call
    named = re.findall(r"Order.Status|Payment.Status|Level|Rights|Address|Ticket|Tags", value)
    unnamed = re.search(r"foreign_address|iter\(|OrderedDict|Url\(|Point|keys\(\)", value)
    return bool(unnamed) or any(name not in case.annotation for name in named)


# pydantic does not validate a dataclass that is given as an instance, so its fields may be of any type.
@pytest.mark.filterwarnings("ignore:Pydantic serializer warnings")
def test_requests_replay_to_the_same_rows_in_another_process(make_app, db, dsn, tmp_path, monkeypatch):
    accepted = {}

    @settings(max_examples=250)
    @given(cases())
    def collect(case):
        assume(not isinstance(outcome(case, "pd.BaseModel"), list))
        accepted[case] = None

    collect()
    names = [f"Create{number}" for number in range(len(accepted))]
    source = "from tests.requests.vocabulary import *\n"
    for name, case in zip(names, accepted, strict=True):
        source += f"class {name}(sc.Create[Row]):\n{case.body}"
    (tmp_path / "made.py").write_text(f"{source}TYPES = [{', '.join(names)}]\n")
    monkeypatch.setitem(sys.modules, "made", types.ModuleType("made"))
    made = vars(sys.modules["made"])
    exec((tmp_path / "made.py").read_text(), made)
    app = make_app("CREATE TABLE row (id serial PRIMARY KEY, value jsonb, described text)", *made["TYPES"])
    calls = {}
    for name, case in zip(names, accepted, strict=True):
        request = eval(f"{name}.{case.call}", made)
        try:
            with decimal.localcontext(prec=6):
                app.execute(request)
            calls[name] = case
        except sc.InvalidRequest as error:
            # Where the field kept it as it was, an iterator is no value to write.
            assert re.search(r"(iterator|dict_keys) has no (text|JSON) form", str(error)), f"{case}: {error}"

    rows = select(db, "SELECT row::text FROM row ORDER BY id")
    path = os.pathsep.join([str(tmp_path), str(CHECKOUT), os.environ.get("PYTHONPATH", "")])
    environment = {**os.environ, "PYTHONPATH": path, "PYTHONHASHSEED": "1"}
    done = subprocess.run(
        [sys.executable, "-c", REPLAY, dsn], env=environment, capture_output=True, text=True
    )
    stopped = re.search(r"\((Create\d+)\) cannot be replayed", done.stderr)
    assert done.returncode == 0, (stopped and calls[stopped[1]], done.stderr)
    events, differences, notes = json.loads(done.stdout)
    assert events >= len(calls) > 100
    assert differences == []
    assert select(db, "SELECT row::text FROM row ORDER BY id") == rows

    # Standing is no way out: only what cannot come back stands, and nothing else needed a note.
    stood = select(db, "SELECT request_type FROM sidecar.event WHERE context -> 'inexact' IS NOT NULL")
    needless = [calls[name] for name in stood if not has_unknown_class(calls[name])]
    assert not needless, "\n".join(map(str, needless))
    assert len(stood) < len(calls) / 10
    assert {name for note in notes for name in re.findall(r"Create\d+", note)} == set(stood)
