"""What a person should check or decide before a file is loaded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bis.messages import Note, Text


@dataclass(frozen=True)
class Answer:
    """One answer to a question, in a few words, and the options of the load that give it."""

    text: str
    options: Mapping[str, str | bool | tuple[str, ...]]
    """By Python keyword. The texts of a tuple are added to those of a repeated option, such as `value`."""


class Question(Note):
    """A note on what is not sure. It is settled once its `column` has a meaning, or the option `settled_by` is set.

    The page offers the `answers` as a control. The likeliest comes first.
    """

    column: str | None
    settled_by: str | None
    answers: tuple[Answer, ...]

    def __new__(
        cls,
        cause: Text,
        remedy: Text = "",
        *,
        column: str | None = None,
        settled_by: str | None = None,
        answers: Sequence[Answer] = (),
    ) -> "Question":
        question = super().__new__(cls, cause, remedy)
        assert isinstance(question, Question)
        question.column, question.settled_by, question.answers = column, settled_by, tuple(answers)
        return question
