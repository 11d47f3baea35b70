"""FORWARDER"""

from sidecar.requests.base import Join as Join
from sidecar.requests.declaration import exposed_fields as exposed_fields
from sidecar.requests.declaration import join_name as join_name
from sidecar.requests.declaration import join_pairs as join_pairs
from sidecar.requests.rules import Or as Or
from sidecar.requests.rules import Where as Where
