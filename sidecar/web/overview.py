"""FORWARDER"""

from sidecar.web.pages import check_readable as check_readable
