"""Declaring models and requests, and recording what a caller gave."""
