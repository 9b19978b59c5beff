"""The command as a scheduler may start it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.exhaustive
def test_csv_is_printed_as_utf_8_where_the_locale_is_ascii(ws):
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "BIS_DATABASE_URL": ws.url}
    command = [Path(sys.executable).with_name("bis"), "sql", "select chr(235) as letter", "--format", "csv"]
    assert subprocess.check_output(command, env=os.environ | plain) == "letter\në\n".encode()
