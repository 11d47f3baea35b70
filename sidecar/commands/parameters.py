"""FORWARDER"""

from sidecar.commands.options import EVENT as EVENT
from sidecar.commands.options import POINT as POINT
from sidecar.commands.target import DSN as DSN
