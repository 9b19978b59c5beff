"""A copied or moved project folder has a server of its own or is refused, and leaves the original alone."""

import shutil
import subprocess

import pytest

OWN = "select name from report.property where not built_in order by name"
STARTED = "select pg_postmaster_start_time()"


@pytest.fixture
def original(project, new_project):
    original = project("original")
    shutil.copytree(new_project / ".bis", original.folder / ".bis")
    original("property add zinc --unit mg/kg")
    return original


def without_empty_folders_or_modes(source, target):
    for path in source.rglob("*"):
        if path.is_file():
            (target / path.relative_to(source)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target / path.relative_to(source))


def cp(flags):
    return lambda source, target: subprocess.run(["cp", flags, source, target], check=True)


@pytest.mark.parametrize("is_running", [True, False])
@pytest.mark.exhaustive
def test_a_copy_gets_a_server_of_its_own(original, project, tmp_path, caplog, is_running):
    if not is_running:
        original("server stop")
    ways = {"archive": cp("-a"), "plain": cp("-R"), "zipped": without_empty_folders_or_modes}
    for name, copy in ways.items():
        copy(original.folder, tmp_path / name)
    original("server start")
    started = original.rows(STARTED)
    for name in ways:
        copy = project(name)
        assert "was not running" in copy("server stop")
        assert (f"{name} was copied while its server ran" in caplog.text) == is_running
        copy("property add lead --unit mg/kg")
        assert copy.rows(OWN) == [("lead",), ("zinc",)]
        assert "Stopped" in copy("server stop")
    assert (original.rows(OWN), original.rows(STARTED)) == ([("zinc",)], started)


def test_a_copy_made_of_links_is_refused(original, project, tmp_path):
    started = original.rows(STARTED)
    for flags in ("-al", "-as"):
        cp(flags)(original.folder, tmp_path / flags[1:])
        for command in ("property add lead --unit mg/kg", "server stop", "init --crs 28992"):
            assert "shares files with its original" in project(flags[1:])(command, 1)
    original("property add iron --unit mg/kg")
    assert (original.rows(OWN), original.rows(STARTED)) == ([("iron",), ("zinc",)], started)


@pytest.mark.parametrize("linked", [".bis", ".bis/data"])
def test_a_copy_of_a_project_whose_database_is_on_another_disk_is_refused(original, project, tmp_path, linked):
    original("server stop")
    (original.folder / linked).rename(tmp_path / "disk")
    (original.folder / linked).symlink_to(tmp_path / "disk")
    original("server start")
    cp("-a")(original.folder, tmp_path / "copy")
    for command in ("property add lead --unit mg/kg", "server stop"):
        assert f"link to the database of {original.folder}" in project("copy")(command, 1)
    assert original.rows(OWN) == [("zinc",)]
    original.folder.rename(tmp_path / "moved")
    assert "Stopped" in project("moved")("server stop")


def test_a_moved_folder_keeps_its_server_and_a_copy_in_its_place_does_not_take_it(original, project, tmp_path):
    started = original.rows(STARTED)
    original.folder.rename(tmp_path / "moved")
    moved = project("moved")
    cp("-a")(moved.folder, original.folder)
    original("property add lead --unit mg/kg")
    original("server stop")
    moved("property add iron --unit mg/kg")
    assert (moved.rows(OWN), moved.rows(STARTED)) == ([("iron",), ("zinc",)], started)
    assert "Stopped" in moved("server stop")
    assert "iron" in moved(f'sql "{OWN}"')


def test_an_incomplete_copy_is_refused(original, project, tmp_path):
    shutil.copytree(original.folder, tmp_path / "copy", ignore=shutil.ignore_patterns("data"))
    for command in ("status", "init --crs 28992"):
        assert "incomplete copy" in project("copy")(command, 1)


def test_a_copy_made_while_the_server_was_starting_does_not_stop_it(original, project, tmp_path):
    started = original.rows(STARTED)
    cp("-a")(original.folder, tmp_path / "copy")
    lock = tmp_path / "copy/.bis/data/postmaster.pid"
    lock.write_text("\n".join(lock.read_text().splitlines()[:4]) + "\n")  # it names no socket yet
    assert "was not running" in project("copy")("server stop")
    assert original.rows(STARTED) == started
