"""Attributing the writes of apps that keep their own driver or ORM."""
