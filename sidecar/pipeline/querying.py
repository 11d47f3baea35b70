"""FORWARDER"""

from sidecar.pipeline.queries import check_query as check_query
