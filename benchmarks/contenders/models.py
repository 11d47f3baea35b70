"""The row, for Django. django-pghistory puts its event models in the module of this name."""

from django.db import models


class Row(models.Model):
    guest = models.TextField()
    email = models.TextField()
    room = models.TextField()
    note = models.TextField()
    nights = models.IntegerField()
    cost = models.DecimalField(max_digits=10, decimal_places=2)

    class Meta:
        abstract = True
