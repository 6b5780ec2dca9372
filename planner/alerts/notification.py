"""An alert's subject, a notification about one, and the state of all the alerts that notifications open and close."""

from collections.abc import Collection, Mapping
from typing import Any, Literal, NamedTuple

Body = dict[str, Any]


class Subject(str):
    """Something that can go wrong and recover. It is a string, `KIND` or `KIND/NAME`, as the journal stores it."""

    __slots__ = ()

    @classmethod
    def of(cls, kind: Literal["constraint", "site"], name: str) -> "Subject":
        """A constraint, or an assumed site."""
        return cls(f"{kind}/{name}")

    @property
    def kind(self) -> str:
        """`constraint` or `site`, or else the whole of one of the subjects below."""
        return self.partition("/")[0]

    @property
    def name(self) -> str:
        """The constraint's or the site's."""
        return self.partition("/")[2]


# These three exist in every fleet.
MONITOR, INCIDENT, LEARNED_UNKNOWN = map(Subject, ("monitor", "incident", "learned_unknown"))


class Notification(NamedTuple):
    """One entry of a message.

    It replaces any earlier one on its `subject`, and says whether there is now a `problem` with that subject.
    A one-off event has no subject.
    """

    subject: Subject | None
    body: Body
    problem: bool = False


class AlertState(NamedTuple):
    """What this watch has notified so far. Other threads read it, so it is never changed in place."""

    problems: Mapping[Subject, Body] = {}  # the last notification on each subject that has not recovered
    judged: Collection[Subject] = ()  # the subjects whose state this watch knows
    existing: Collection[Subject] | None = (
        None  # every subject that could have a problem, once the plan is known
    )
    began: str = ""  # when this watch did
    stopped: bool = False

    def has_recovered(self, subject: Subject) -> bool:
        """Whether the subject is known to be fine, or gone. A watch that has just started knows neither."""
        if subject in self.judged:
            return subject not in self.problems
        return self.existing is not None and subject not in self.existing
