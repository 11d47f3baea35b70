from django.contrib import admin

from helpdesk.models import Ticket

admin.site.register(Ticket)
