"""What a build has to say of itself, once for each kind of thing."""

from collections import Counter


class Notes:
    event: int | None = None
    """The event that is being run."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._first: dict[str, int | None] = {}

    def add(self, text: str) -> None:
        self._counts[text] += 1
        self._first.setdefault(text, self.event)

    def worded(self) -> list[str]:
        return [
            f"{text} (event {self._first[text]})."
            if count == 1
            else f"{text} ({count} times, from event {self._first[text]})."
            for text, count in self._counts.items()
        ]
