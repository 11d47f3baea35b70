"""FORWARDER"""

import sys

from sidecar.log import postgres

sys.modules[__name__] = postgres
