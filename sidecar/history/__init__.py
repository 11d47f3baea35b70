"""Rows as they were, and which event made them so."""
