"""Declaring models and requests, and recording what a caller gave.

An app derives its classes from `base` and marks them with `rules`. `declaration` reads those classes, with
`introspection` for what only pydantic's schema knows. `given` keeps a request's input, and `recording` turns
that into an event's body and back, with `codec` for the values and `validation` to call pydantic.
"""
