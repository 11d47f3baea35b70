from django.db import models


class Ticket(models.Model):
    title = models.CharField(max_length=200)
    note = models.TextField(blank=True)
    closed = models.BooleanField(default=False)

    def __str__(self):
        return self.title
