"""Values for each column type, as the text that PostgreSQL reads."""

import json
from datetime import UTC

from hypothesis import strategies as st

from sidecar.catalog.images import array_text
from tests.support.values import VALUES

TEXTS = st.text(
    st.characters(codec="utf-8", exclude_characters="\0") | st.sampled_from('"\\(),{} \n'), max_size=8
)
_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | TEXTS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXTS, inner, max_size=3),
    max_leaves=4,
).map(json.dumps)
_GENERATED = {
    "text": TEXTS,
    "text[]": st.lists(st.none() | TEXTS, max_size=3).map(array_text),
    "bigint": st.integers(-(2**63), 2**63 - 1).map(str),
    "numeric": st.decimals(-(10**30), 10**30, places=12).map(str),
    "numeric(6, 2)": st.decimals(-999, 999, places=4).map(str),
    "double precision": st.floats().map(repr),
    "bytea": st.binary(max_size=8).map(lambda data: "\\x" + data.hex()),
    "date": st.dates().map(str),
    "timestamptz": st.datetimes(timezones=st.just(UTC)).map(str),
    "json": _JSON,
    "jsonb": _JSON,
}
# A column of this domain cannot be erased or left out, so it has a test of its own.
_LISTED = {kind: st.sampled_from(texts) for kind, texts in VALUES.items() if kind != "stamp"}
KINDS = st.sampled_from(list(_GENERATED)) | st.sampled_from(list(_LISTED))


def values_of(kind):
    return st.one_of(*(known[kind] for known in (_GENERATED, _LISTED) if kind in known), st.none())
