"""Verify, replay and revert. `operations.py` is the way in, and docs/replay.md explains the three routes."""
