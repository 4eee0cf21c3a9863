"""Applications on PostgreSQL, with the URLs that `dormouse url` prints."""

import os
import subprocess
import sys

import psycopg
import pytest

pytestmark = pytest.mark.parametrize("server", [{"engine": "postgres"}], indirect=True, ids=str)

DJANGO = {
    "settings.py": """
import os
from urllib.parse import urlparse

url = urlparse(os.environ["DATABASE_URL"])
DATABASES = {"default": {
    "ENGINE": "django.db.backends.postgresql", "NAME": url.path[1:],
    "USER": url.username, "PASSWORD": url.password, "HOST": url.hostname, "PORT": url.port,
}}
INSTALLED_APPS = ["django.contrib.contenttypes", "django.contrib.auth", "shop"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
SECRET_KEY = "test"
""",
    "shop/__init__.py": "",
    "shop/models.py": """
from django.db import models

class Order(models.Model):
    item = models.TextField(unique=True)
""",
    "shop/tests.py": """
from django.db import connection
from django.test import TestCase, TransactionTestCase
from shop.models import Order

class Rolled(TestCase):
    def test_it_has_a_database_of_its_own(self):
        self.assertEqual(Order.objects.count(), 0)
        self.assertTrue(connection.settings_dict["NAME"].startswith("test_shop"))

class Committed(TransactionTestCase):
    def test_it_commits(self):
        Order.objects.create(item="tea")
        self.assertEqual(Order.objects.get().item, "tea")
""",
}

TENANTS = """
CREATE TABLE notes (id serial PRIMARY KEY, tenant text DEFAULT current_setting('app.tenant'), body text);
ALTER TABLE notes OWNER TO deploy;
INSERT INTO notes (tenant, body) VALUES ('a', 'of a'), ('b', 'of b');
CREATE TABLE salaries (amount int);
ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
CREATE POLICY tenant ON notes TO app_rw USING (tenant = current_setting('app.tenant'));
GRANT SELECT, INSERT ON notes TO app_rw;
GRANT USAGE ON SEQUENCE notes_id_seq TO app_rw;
"""


def dormouse(server, *args, script=None):
    command = [os.environ["DORMOUSE_TEST_BINARY"], "--url", server.control, *args]
    return subprocess.run(command, input=script, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


def test_django_migrates_and_runs_its_tests_on_main_and_on_a_branch(server, tmp_path):
    (tmp_path / "shop").mkdir()
    for name, text in DJANGO.items():
        (tmp_path / name).write_text(text)

    def manage(target, *args):
        env = {"DJANGO_SETTINGS_MODULE": "settings", "DATABASE_URL": dormouse(server, "url", target)}
        ran = subprocess.run(
            [sys.executable, "-m", "django", *args], cwd=tmp_path, env=env, capture_output=True, text=True
        )
        assert ran.returncode == 0, ran.stderr
        assert "Warning" not in ran.stderr
        return ran.stdout + ran.stderr

    manage("shop", "makemigrations", "shop")
    assert "Applying shop.0001_initial... OK" in manage("shop", "migrate")
    dormouse(server, "sql", "shop", "INSERT INTO shop_order (item) VALUES ('kept')")
    dormouse(server, "branch", "create", "shop/pr-7")
    assert "No migrations to apply" in manage("shop/pr-7", "migrate")
    for target, options in [("shop", []), ("shop/pr-7", ["--parallel", "2"])]:
        assert "Ran 2 tests" in manage(target, "test", "--noinput", *options)
        with psycopg.connect(dormouse(server, "url", target)) as db:
            assert db.execute("SELECT item FROM shop_order").fetchall() == [("kept",)]
            assert db.execute("SELECT FROM pg_database WHERE datname LIKE 'test%'").fetchall() == []


def test_an_application_with_few_rights_sees_only_its_tenant_after_a_move_a_crash_and_a_branch(server):
    dormouse(server, "create", "first", "--engine", "postgres", "--from", "-", script=TENANTS)
    export = dormouse(server, "export", "first", "-")
    dormouse(server, "create", "moved", "--engine", "postgres", "--from", "-", script=export)
    for number, target in enumerate(["moved", "moved/ci"]):
        with psycopg.connect(dormouse(server, "url", target, "--role", "app_rw"), autocommit=True) as db:
            db.execute("SET app.tenant = 'a'")
            db.execute("INSERT INTO notes (body) VALUES (%s)", [target])
            seen = [body for (body,) in db.execute("SELECT body FROM notes ORDER BY id")]
            assert seen == ["of a", "moved", "moved/ci"][: number + 2]
            for sql in [
                "INSERT INTO notes (tenant) VALUES ('b')",
                "DELETE FROM notes",
                "TABLE salaries",
                "ALTER TABLE notes DISABLE ROW LEVEL SECURITY",
                "SET ROLE owner",
                "SET SESSION AUTHORIZATION deploy",
                "CREATE TABLE mine ()",
            ]:
                with pytest.raises(psycopg.errors.InsufficientPrivilege):
                    db.execute(sql)
        server.crash_and_restart()
        dormouse(server, "branch", "create", "moved/ci", "--if-not-exists")
