"""What bis has to tell its users, as data. Text is made from it at a front, and is never parsed again.

    Note.warning("most layers are 200 cm thick.", "If those are mm, " + AddOption("depth_unit", "mm") + ".")

The command shows that remedy as `add --depth-unit mm`, Python as `add depth_unit='mm'`, and the page as
`set “Unit of the depths” to mm`.
"""

from bis.messages.notes import Note, Severity
from bis.messages.wordings import COMMAND_LINE, PYTHON, Wording
from bis.messages.words import AddOption, Command, Key, Option, RunCommand, Text, WithCommand, Words, joined, said

__all__ = [
    "COMMAND_LINE",
    "PYTHON",
    "AddOption",
    "Command",
    "Key",
    "Note",
    "Option",
    "RunCommand",
    "Severity",
    "Text",
    "WithCommand",
    "Wording",
    "Words",
    "joined",
    "said",
]
