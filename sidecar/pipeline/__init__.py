"""The path of a request: access, filters, plan, write, event. Replay shares it.

Start at `execution.py`. docs/architecture.md follows one request through the files.
"""
