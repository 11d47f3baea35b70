"""FORWARDER"""

from sidecar.commands.event_formats import page_lines as page_lines
