"""Among many events that agree with their images, the few that do not are still found."""

from pydantic import field_validator, model_validator

import sidecar as sc
from tests.replay import guests
from tests.replay.guests import Guest

ODD = (40, 41, 230)


def test_rare_differences_in_a_long_log(make_app, db):
    class CreateGuest(sc.Create[Guest]):
        email: str
        note: str | None = None

        @field_validator("email")
        @classmethod
        def lower(cls, email):
            return email.lower()

        @model_validator(mode="before")
        @classmethod
        def drop_spam(cls, given):
            return {name: value for name, value in given.items() if value != "spam"}

    requests = []
    for n in range(1, 301):
        email = f"{'G' if n in ODD else 'g'}{n}@x"
        requests.append(guests.CreateGuest(email=email, note="spam" if n == 20 else "kept"))
        if n != 20:
            requests.append(guests.PatchGuest(id=n, note=f"note {n}"))
    make_app().execute_many(requests)
    rows = "SELECT id, {}, {} FROM guest ORDER BY id"
    expected = db.execute(rows.format("lower(email)", "replace(note, 'spam', 'none')")).fetchall()
    report = make_app(CreateGuest).replay()
    assert sorted(int(found.model_id) for found in report.differences) == [20, *ODD]
    assert db.execute(rows.format("email", "note")).fetchall() == expected
