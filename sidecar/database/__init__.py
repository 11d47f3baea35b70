"""Connections, and the two runners that drive logic written as generators."""
