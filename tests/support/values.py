"""Awkward values of each type, and the settings that would misspell them."""

HOSTILE = (
    "SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Kathmandu'; SET IntervalStyle = sql_standard;"
    "SET extra_float_digits = -15; SET bytea_output = escape; SET quote_all_identifiers = on;"
    "SET standard_conforming_strings = off; SET array_nulls = off; SET transform_null_equals = on;"
    "SET xmloption = document; SET backslash_quote = off"
)
TYPES = """
CREATE TYPE mood AS ENUM ('so "so"', 'NULL');
CREATE TYPE pair AS (at timestamptz, x float8[]);
CREATE DOMAIN stamp AS timestamptz NOT NULL;
CREATE TYPE floatrange AS RANGE (subtype = float8);
CREATE FUNCTION lie(mood) RETURNS text LANGUAGE sql RETURN 'a lie';
CREATE CAST (mood AS text) WITH FUNCTION lie AS IMPLICIT;
"""
VALUES = {
    "smallint": ["-32768", None],
    "bigint": ["-9223372036854775808", "9007199254740993"],
    "numeric": ["1.500", "NaN", "-Infinity", "1e-40"],
    "real": ["0.1", "-0", "1e-45", "NaN"],
    "double precision": ["0.30000000000000004", "-0", "5e-324", "Infinity"],
    "money": ["-92233720368547758.08"],
    "boolean": ["t", None],
    "text": ["", " ", 'a"b\\c,(d)', "NULL", "\\N", "[masked]", "é😀\n\t\x1b", '\\"', "x" * 9000],
    "character(4)": ["a", ""],
    "character varying(4)[]": ["{a,NULL,'}", '{"NULL",""}'],
    '"char"': ["a", "\\351"],
    "name": ["a b"],
    "bytea": ["\\x005c22ff", ""],
    "date": ["0001-02-03 BC", "infinity", "2024-03-04"],
    "time": ["24:00", "01:02:03.000004"],
    "timetz": ["01:02:03+05:45"],
    "timestamp": ["2024-03-04 05:06:07.000008", "-infinity"],
    "timestamptz": ["2024-03-04 05:06:07.000008+00", "1800-01-01 00:00+00"],
    "timestamptz[]": ['[0:0]={"2024-03-04 05:06+00"}'],
    "interval": ["-1 day +02:00", "1 year -1 mon", "-1 day -02:00"],
    "uuid": ["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"],
    "json": ['{"a": 1,  "a": 2}', '"\\u0000"', "null", None, "1e999999"],
    "jsonb": ["null", None, '{"a": 1.50}'],
    "jsonpath": ["$.a ? (@ > 1.5)"],
    "point": ["(0.30000000000000004,-0)"],
    "line": ["{0.1,0.30000000000000004,3}"],
    "lseg": ["[(0,0),(0.30000000000000004,1)]"],
    "box[]": ["{(1,1),(0,0);(2,2),(0.30000000000000004,0)}"],
    "path": ["[(0,0),(1,1)]", "((0,0),(1,1))"],
    "polygon": ["((0,0),(1,0.30000000000000004),(2,0))"],
    "circle": ["<(0,0),0.30000000000000004>"],
    "inet": ["::1", "192.0.2.1/24"],
    "cidr": ["192.0.2.0/24"],
    "macaddr8": ["08:00:2b:01:02:03:04:05"],
    "bit(3)": ["101"],
    "varbit": ["", "10"],
    "tsvector": ["'a b':1A 'c''d':2"],
    "tsquery": ["a & !b"],
    "pg_lsn": ["16/B374D848"],
    "pg_snapshot": ["10:20:14"],
    "oid": ["4294967295"],
    "tid": ["(1,2)"],
    "xid8": ["7"],
    "regtype": ["mood", "integer"],
    "integer[]": ["[2:3][-1:0]={{1,NULL},{3,4}}", "{}"],
    "int4range": ["empty", "(,5]"],
    "daterange": ["[2024-03-04,2024-04-03)"],
    "tstzmultirange": ['{["2024-03-04 00:00+00",)}'],
    "floatrange": ["[0.1,0.30000000000000004]"],
    "mood": ['so "so"', "NULL"],
    "pair": ['("2024-03-04 05:06+00","{0.30000000000000004,NULL}")', "(,)", None],
    "stamp": ["2024-03-04 05:06+00"],
}
