"""The Compose file's own commands as plain processes. Only the addresses differ."""

import os
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from conftest import ROOT, Workspace
from support.programs import program
from support.simulated_field import CLAY, fill_field

SERVICES = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]


def test_no_password_has_a_default_and_nothing_runs_as_root():
    secrets = [
        value
        for service in SERVICES.values()
        for name, value in service.get("environment", {}).items()
        if "PASSWORD" in name
    ]
    assert len(secrets) == 5
    assert all(re.fullmatch(r"\$\{\w+:\?.*\}", value) for value in secrets)
    assert all(port.startswith("127.0.0.1:") for service in SERVICES.values() for port in service.get("ports", ()))
    assert re.findall(r"^USER (\w+)", (ROOT / "docker/Dockerfile").read_text(), re.M) == ["bis"]


@pytest.mark.exhaustive
def test_compose_itself_accepts_the_file():
    if not (compose := program("docker-compose")):
        pytest.skip("docker-compose is not installed. It needs no engine for this.")
    given = os.environ | {"POSTGRES_PASSWORD": "a", "BIS_PASSWORD": "b", "BIS_CRS": "c", "BIS_PAGE_PORT": "9000"}
    command = [compose, "--file", ROOT / "docker/compose.yaml", "--profile", "*", "config"]
    services = yaml.safe_load(subprocess.check_output(command, env=given))["services"]
    assert services.keys() == SERVICES.keys() and services["page"]["ports"][0]["published"] == "9000"


def test_each_service_is_built_from_a_stage_and_backups_go_to_a_volume():
    stages = re.findall(r"^FROM \S+ AS (\w+)", (ROOT / "docker/Dockerfile").read_text(), re.M)
    assert all(service["build"]["target"] in stages for service in SERVICES.values())
    for service in (service for service in SERVICES.values() if "PGPASSWORD" in service.get("environment", {})):
        assert service["volumes"] == [f"backups:{service['working_dir']}"]


@pytest.mark.exhaustive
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
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        here = {"8080": str(one.getsockname()[1]), "8786": str(other.getsockname()[1])}
    here |= {"0.0.0.0": "127.0.0.1", "scheduler:": "127.0.0.1:"}

    def local(command):
        return shlex.split(re.sub(r"\$\{.*\}|8080|8786|0\.0\.0\.0|scheduler:", lambda it: here.get(it[0], ""), command))

    cluster = [
        subprocess.Popen([*local(SERVICES[name]["command"]), "--host", "127.0.0.1"], env=base)
        for name in ("scheduler", "dask-worker")
    ]
    worker = subprocess.Popen(local(SERVICES["worker"]["command"] + " --scheduler tcp://scheduler:8786"), env=owner)
    anonymous = base | {"BIS_DATABASE_URL": "postgresql:///soil"}
    page = subprocess.Popen(local(SERVICES["page"]["command"]), env=anonymous, stdout=subprocess.PIPE)
    try:
        assert b"token" not in page.stdout.readline()
        ws = Workspace(tmp_path, f"postgresql://soil:it%27s%20a%20s3cret@/soil?host={server.socket_folder}")
        fill_field(ws)
        ws.write("job.toml", CLAY)
        ws("run job.toml --queue")
        ws.until("select state = 'current' from report.job")
        for name in ("worker", "page", "scheduler"):
            subprocess.run(local(SERVICES[name]["healthcheck"]["test"]), env=owner, check=True)
        subprocess.run([word.replace("$$", "$") for word in SERVICES["backup"]["command"]], env=owner, check=True)
        assert len(list(tmp_path.glob("soil-2*.dump"))) == 1
    finally:
        for process in (worker, page, *cluster[::-1]):
            process.terminate()
            process.wait(timeout=60)
        page.communicate(timeout=60)
    assert worker.returncode == 0
