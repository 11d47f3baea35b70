"""FORWARDER"""

from sidecar.log.events import Point as Point
from sidecar.log.reading import last_event_at as last_event_at
from sidecar.log.reading import missing_event as missing_event
from sidecar.log.reading import pruned_until as pruned_until
