"""Replay, judged through the public API against known values or a fresh run of the same calls."""

import pytest

pytest.register_assert_rewrite("tests.replay.oracle.sites")
