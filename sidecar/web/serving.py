"""FORWARDER"""

from sidecar.web.server import serve as serve
