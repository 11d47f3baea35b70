"""FORWARDER"""

from sidecar.pipeline.query_rows import DEFAULT_TAKE as DEFAULT_TAKE
from sidecar.pipeline.query_rows import MOST_SKIPPED as MOST_SKIPPED
