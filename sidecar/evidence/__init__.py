"""The log as evidence: sealing it, and erasing and pruning it without breaking the seals."""
