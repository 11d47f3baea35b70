from django.contrib import admin
from django.urls import path

from helpdesk import views

urlpatterns = [
    path("admin/", admin.site.urls),
    path("sign-in/", views.sign_in),
    path("tickets/", views.open_ticket),
    path("tickets/<int:key>/note/", views.add_note),
    path("tickets/<int:key>/history/", views.history),
]
