"""FORWARDER"""

from sidecar.commands.event_formats import write_event as write_event
from sidecar.commands.event_formats import write_events as write_events
