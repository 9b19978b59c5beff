"""What a person should check or decide before a file is loaded."""

from bis.messages import Note, Text


class Doubt(Note):
    """A note on a guess. It is settled once its `column` has a meaning, or the option `settled_by` is set."""

    column: str | None
    settled_by: str | None

    def __new__(
        cls, cause: Text, remedy: Text = "", *, column: str | None = None, settled_by: str | None = None
    ) -> "Doubt":
        doubt = super().__new__(cls, cause, remedy)
        assert isinstance(doubt, Doubt)
        doubt.column, doubt.settled_by = column, settled_by
        return doubt
