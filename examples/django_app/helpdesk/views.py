from django.conf import settings
from django.contrib.auth import authenticate, login
from django.contrib.auth.decorators import login_required
from django.http import Http404, JsonResponse
from django.views.decorators.http import require_POST

import sidecar as sc
from helpdesk.models import Ticket

log = sc.App(settings.SIDECAR_DSN)


@require_POST
def sign_in(request):
    user = authenticate(request, username=request.POST.get("username"), password=request.POST.get("password"))
    if user is None:
        return JsonResponse({"error": "Wrong name or password."}, status=401)
    login(request, user)
    return JsonResponse({"id": user.pk})


@require_POST
def open_ticket(request):
    """Anyone may. A visitor's ticket is recorded with an address and no user."""
    return JsonResponse({"id": Ticket.objects.create(title=request.POST["title"]).pk})


@require_POST
@login_required
async def add_note(request, key):
    if not await Ticket.objects.filter(pk=key).aupdate(note=request.POST["note"]):
        raise Http404
    return JsonResponse({"id": key})


@login_required
def history(request, key):
    events = log.events(Ticket._meta.db_table, key)
    return JsonResponse({"events": [{"id": event.id, "user": event.user_auth_name} for event in events]})
