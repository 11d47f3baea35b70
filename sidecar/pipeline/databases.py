"""FORWARDER"""

from sidecar.pipeline.engine import Database as Database
