from django.contrib.auth import get_user_model
from django.core.management.base import BaseCommand
from helpdesk.models import Ticket

from sidecar.integrations.django import attributed


class Command(BaseCommand):
    help = "Closes every open ticket."

    def add_arguments(self, parser):
        parser.add_argument("--user", required=True, help="who is to be named in the log")

    def handle(self, *args, **options):
        user = get_user_model().objects.get_by_natural_key(options["user"])
        with attributed(user, meta={"command": "close_tickets"}):
            closed = Ticket.objects.filter(closed=False).update(closed=True)
        self.stdout.write(f"Closed {closed}.")
