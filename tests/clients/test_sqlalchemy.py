"""A SQLAlchemy and Alembic project, whose only link to Dormouse is a URL with a token in it."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import Server, eventually
from sqlalchemy import NullPool, create_engine, inspect, make_url, select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

MODELS = """
from sqlalchemy import ForeignKey
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship

class Base(DeclarativeBase): pass

class User(Base):
    __tablename__ = "users"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(unique=True)
    orders: Mapped[list["Order"]] = relationship(order_by="Order.id")

class Order(Base):
    __tablename__ = "orders"
    id: Mapped[int] = mapped_column(primary_key=True)
    user: Mapped[int] = mapped_column(ForeignKey("users.id"))
    item: Mapped[str]
"""
PRICE = '    price: Mapped[int] = mapped_column(server_default="3")\n'


def alembic(project: Path, *arguments: str) -> None:
    subprocess.run([sys.executable, "-B", "-m", "alembic", *arguments], cwd=project, check=True)


def migrate(project: Path, url: str, models: str) -> dict:
    (project / "models.py").write_text(models)
    ini = project / "alembic.ini"
    ini.write_text(re.sub(r"(?m)^sqlalchemy.url = .*", f"sqlalchemy.url = {url}", ini.read_text()))
    alembic(project, "revision", "--autogenerate")
    alembic(project, "upgrade", "head")
    exec(models, names := {})
    return names


@pytest.mark.parametrize("server", [{"token": "the-admin-secret", "engine": "postgres"}], indirect=True)
def test_it_migrates_writes_sleeps_wakes_and_migrates_a_branch(server: Server, tmp_path: Path) -> None:
    def url_of(branch: str) -> str:
        url = make_url(server.call("GET", f"/v1/db/shop/{branch}/url")["url"])
        token = server.call("POST", "/v1/db/shop/tokens", {"branch": branch})["token"]
        return url.set(drivername="postgresql+psycopg", password=token).render_as_string(hide_password=False)

    project = tmp_path / "project"
    project.mkdir()
    alembic(project, "init", "migrations")
    env = project / "migrations/env.py"
    env.write_text(env.read_text().replace("= None", "= __import__('models').Base.metadata"))

    url = url_of("main")
    models, main = migrate(project, url, MODELS), create_engine(url)
    user, order = models["User"], models["Order"]
    with Session(main) as session:
        session.add(user(name="first", orders=[order(item="tea"), order(item="cake")]))
        session.commit()
        session.add(user(name="first"))
        with pytest.raises(IntegrityError):
            session.commit()

    def bought() -> list[str]:
        with Session(main) as session:
            return [each.item for each in session.scalars(select(user)).one().orders]

    server.until_cold()
    assert bought() == ["tea", "cake"]

    server.call("POST", "/v1/db/shop/branches", {"name": "pr-7"})
    url = url_of("pr-7")
    priced, branch = migrate(project, url, MODELS + PRICE)["Order"], create_engine(url, poolclass=NullPool)
    with Session(branch) as session:
        session.delete(session.scalars(select(priced).filter_by(item="tea")).one())
        session.commit()
        assert session.execute(select(priced.item, priced.price)).all() == [("cake", 3)]

    assert bought() == ["tea", "cake"]
    assert [column["name"] for column in inspect(main).get_columns("orders")] == ["id", "user", "item"]
    main.dispose()
    eventually("all sleep", lambda: not server.call("GET", "/v1/instances")["instances"])


REBUILD = """
import sqlalchemy as sa
from alembic import op

revision, down_revision = "1", None

def upgrade():
    with op.batch_alter_table("shelf") as batch:
        batch.alter_column("name", existing_type=sa.Text(), nullable=False)
"""


def test_batch_mode_rebuilds_a_sqlite_table_and_its_children_keep_their_rows(
    server: Server, tmp_path: Path
) -> None:
    url = server.url.replace("http://", "sqlite+libsql://")
    engine = create_engine(url, poolclass=NullPool)

    def run(sql: str) -> list:
        with engine.begin() as connection:
            result = connection.exec_driver_sql(sql)
            return result.scalars().all() if sql.startswith("SELECT") else []

    run("CREATE TABLE shelf (id INTEGER PRIMARY KEY, name TEXT)")
    run("CREATE TABLE book (shelf INTEGER REFERENCES shelf (id) ON DELETE CASCADE)")
    run("INSERT INTO shelf VALUES (1, 'poetry')")
    run("INSERT INTO book VALUES (1), (1), (1)")

    alembic(tmp_path, "init", "migrations")
    ini = tmp_path / "alembic.ini"
    ini.write_text(re.sub(r"(?m)^sqlalchemy.url = .*", f"sqlalchemy.url = {url}", ini.read_text()))
    (tmp_path / "migrations/versions/rebuild.py").write_text(REBUILD)
    alembic(tmp_path, "upgrade", "head")

    assert run("SELECT \"notnull\" FROM pragma_table_info('shelf') WHERE name = 'name'") == [1]
    assert run("SELECT shelf FROM book") == [1, 1, 1]
    with pytest.raises(ValueError, match="FOREIGN KEY"):
        run("INSERT INTO book VALUES (9)")
    run("DELETE FROM shelf")
    assert run("SELECT shelf FROM book") == []
