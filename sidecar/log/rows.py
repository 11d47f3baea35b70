"""FORWARDER"""

from sidecar.log.reading import change_from_row as change_from_row
