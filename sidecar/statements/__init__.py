"""Turning planned writes and queries into SQL."""
