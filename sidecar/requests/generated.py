"""FORWARDER"""

from sidecar.requests.declaration import BASES as BASES
from sidecar.requests.declaration import QUERY_SUFFIXES as QUERY_SUFFIXES
from sidecar.requests.declaration import generate as generate
from sidecar.requests.declaration import type_name as type_name
