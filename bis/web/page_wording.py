"""How the page names an option or a command: by the control that does the same."""

from collections.abc import Mapping

from bis.messages import Wording
from bis.messages.wordings import Arguments, OptionValue

_LABELS: Mapping[str, str] = {}


class PageWording(Wording):
    """The words of the page. What has no control there is named as in a shell, and left to an administrator."""

    def option(self, name: str, value: OptionValue) -> str:
        return super().option(name, value)

    def command(self, name: str, arguments: Arguments) -> str:
        return super().command(name, arguments)


PAGE = PageWording()
