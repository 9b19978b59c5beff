"""Project folders, each with a private server of its own."""

import os
import shlex
import subprocess
import sys
from contextlib import chdir

import psycopg
from click.testing import CliRunner

from bis.cli.main import cli
from bis.store.postgres.private_server import PrivateServer

SHEET = "id,x,y,clay\na,200100,499900,30\nb,200200,499800,12\n"


class Project:
    """A folder in which commands are given, with these environment variables."""

    def __init__(self, folder, **environment):
        self.folder, self.server = folder, PrivateServer(folder / ".bis")
        self.environment = {key: str(text) for key, text in environment.items()}

    def process(self, command):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        words = [sys.executable, "-m", "bis", *shlex.split(command)]
        return subprocess.Popen(words, cwd=self.folder, env=os.environ | self.environment, **pipes)

    def attempt(self, command):
        with chdir(self.folder):
            return CliRunner().invoke(cli, shlex.split(command), env=self.environment, catch_exceptions=False)

    def __call__(self, command, status=0):
        done = self.attempt(command)
        assert done.exit_code == status, done.output
        return done.output

    def rows(self, query):
        with psycopg.connect(self.server.url(), autocommit=True) as connection:
            cursor = connection.execute(query)
            return cursor.fetchall() if cursor.description else None
