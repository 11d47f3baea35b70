import subprocess
import sys
import unicodedata
from datetime import UTC, datetime
from decimal import Decimal
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel, SecretStr

from sidecar.rendering import csv_cell, html_dump, printable

OUR_TAGS = {"div", "table", "thead", "tbody", "tr", "th", "td", "ol", "li", "em", "span", "br"}
TEXT = st.text("<>&\"'/ab =\n\x1b\u202e\ud800") | st.just("</td><script>alert(1)</script>")
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
)


def parsed(value):
    return ElementTree.fromstring(f"<div>{html_dump(value).replace('<br>', '<br/>')}</div>")


def cells(value):
    return [["".join(cell.itertext()) for cell in row] for row in parsed(value).iter("tr")]


def test_an_object_is_a_table_of_names_and_values():
    value = {"<b>": "a & b", "none": None, "yes": True, "empty": "", "list": [], "object": {}}
    assert cells(value) == [
        ["<b>", "a & b"],
        ["none", "null"],
        ["yes", "true"],
        ["empty", '""'],
        ["list", "[]"],
        ["object", "{}"],
    ]


def test_a_list_of_objects_is_one_table_in_which_missing_is_not_null():
    assert cells([{"a": 1, "b": None}, {"c": 3, "a": 2}]) == [
        ["a", "b", "c"],
        ["1", "null", ""],
        ["2", "", "3"],
    ]


def test_objects_that_share_no_keys_take_linear_space():
    assert len(list(parsed([{f"key{n}": n} for n in range(200)]).iter("td"))) == 200


def test_models_keep_their_digits_and_hide_their_secrets():
    class Login(BaseModel):
        cost: Decimal
        at: datetime
        password: SecretStr

    login = Login(cost="0.10000000000000000000010", at=datetime(2024, 1, 2, tzinfo=UTC), password="hunter2")
    assert cells([login])[1] == ["0.10000000000000000000010", "2024-01-02T00:00:00+00:00", "**********"]


def test_any_depth_is_written_whole_in_shallow_html():
    value = "core"
    for _ in range(5000):
        value = {"k": [value]}
    html = html_dump(value)
    assert "core" in html
    assert html.count("k") == 5000
    assert html.count("<table") < 30


def test_a_cycle_is_marked_and_a_repeat_is_not():
    shared = ["x"]
    value = [shared, shared]
    value.append(value)
    assert list(parsed(value).itertext()) == ["x", "x", "(contains itself)"]


@given(JSON)
def test_data_never_becomes_markup(value):
    for element in parsed(value).iter():
        assert element.tag in OUR_TAGS
        assert set(element.attrib) <= {"class", "scope"}


def test_printable_escapes_controls_and_keeps_other_text():
    assert printable("a\x1b[2J\r\n\x9b\u202e\ud800") == r"a\u001b[2J\r\n\u009b\u202e\ud800"
    assert printable("José 歹 שלום 👩\u200d🔬") == "José 歹 שלום 👩\u200d🔬"


def test_printable_leaves_nothing_that_unicode_calls_a_control():
    overrides = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}
    left = set(printable("".join(map(chr, range(0x10000)))))
    assert not {"Cc", "Cs", "Zl", "Zp"} & set(map(unicodedata.category, left))
    assert not overrides & set(map(unicodedata.bidirectional, left))


@pytest.mark.parametrize(
    "text", ["=1+1", "+1", "-1+1", "@SUM(A1)", " =1", "\tx", "\r=1", "＝1", "-", "-1\n=2"]
)
def test_a_formula_becomes_text(text):
    assert csv_cell(text) == "'" + text


@pytest.mark.parametrize("text", ["", "-1", "-0.50", "-1.5e-7", "a=b", "2024-01-02", " x"])
def test_other_cells_are_unchanged(text):
    assert csv_cell(text) == text


def test_rendering_needs_no_pydantic():
    code = "import sys, sidecar.rendering as r; r.html_dump([1]); sys.exit('pydantic' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
