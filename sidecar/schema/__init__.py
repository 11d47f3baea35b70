"""Installing the log and choosing what it tracks."""
