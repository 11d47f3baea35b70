"""FORWARDER"""

from sidecar.commands.event_formats import detail_lines as detail_lines
from sidecar.commands.event_formats import summary_lines as summary_lines
