"""Verify, replay and revert."""

from sidecar.app.base import Base


class Rebuilding(Base):
    pass
