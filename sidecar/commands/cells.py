"""FORWARDER"""

from sidecar.commands.output import shortened as shortened
from sidecar.commands.output import value_text as value_text
