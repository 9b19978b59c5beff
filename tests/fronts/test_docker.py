"""The Compose file's own commands as plain processes. Only the addresses differ."""

import os
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import yaml
from conftest import ROOT, Workspace
from support import CLAY, fill_field

SERVICES = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]


def test_no_password_has_a_default_and_nothing_runs_as_root():
    secrets = [
        value for each in SERVICES.values() for name, value in each.get("environment", {}).items() if "PASSWORD" in name
    ]
    assert len(secrets) == 4
    assert all(re.fullmatch(r"\$\{\w+:\?.*\}", value) for value in secrets)
    assert all(port.startswith("127.0.0.1:") for each in SERVICES.values() for port in each.get("ports", ()))
    assert re.findall(r"^USER (\w+)", (ROOT / "docker/Dockerfile").read_text(), re.M) == ["bis"]


def test_the_services_run_on_a_server_that_asks_for_the_password(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    password = "it's a s3cret"
    base = os.environ | {"PGHOST": str(server.socket_folder), "BIS_CRS": "EPSG:28992", "no_proxy": "127.0.0.1"}
    base |= {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "BIS_DATABASE_URL": "postgresql://soil@/soil",
    }
    owner = base | {"PGPASSWORD": password}
    setup = base | {"BIS_PASSWORD": password, "POSTGRES_USER": server.owner}
    subprocess.run(["sh", ROOT / "docker/create-database.sh"], env=setup, check=True)
    upgrade = [word.replace("$$", "$") for word in SERVICES["upgrade"]["command"]]
    assert "password" in subprocess.run(upgrade, env=base, capture_output=True, text=True).stderr
    for _ in range(2):
        subprocess.run(upgrade, env=owner, check=True)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])

    def local(command):
        return shlex.split(re.sub(r"\$\{.*\}", "", command).replace("0.0.0.0", "127.0.0.1").replace("8080", port))

    worker = subprocess.Popen(local(SERVICES["worker"]["command"]), env=owner)
    anonymous = base | {"BIS_DATABASE_URL": "postgresql:///soil"}
    page = subprocess.Popen(local(SERVICES["page"]["command"]), env=anonymous, stdout=subprocess.PIPE)
    try:
        assert b"token" not in page.stdout.readline()
        ws = Workspace(tmp_path, f"postgresql://soil:it%27s%20a%20s3cret@/soil?host={server.socket_folder}")
        fill_field(ws)
        ws.write("job.toml", CLAY)
        ws("run job.toml --queue")
        ws.until("select state = 'current' from report.job")
        for name in ("worker", "page"):
            subprocess.run(local(SERVICES[name]["healthcheck"]["test"]), env=owner, check=True)
    finally:
        worker.terminate()
        page.terminate()
        page.communicate(timeout=60)
    assert worker.wait(timeout=60) == 0
