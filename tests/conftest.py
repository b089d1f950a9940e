"""One PostgreSQL for the whole run, and a database of its own for each test, cloned from a template."""

import asyncio
import gc
import tempfile
import uuid
from pathlib import Path

import asyncpg
import pytest

from pacewise.store import database, schema
from pacewise.store.embedded import EmbeddedServer
from tests.support.receiver import Receiver
from tests.support.stack import Stack, with_database

QUICK = {"fsync": "off", "synchronous_commit": "off", "full_page_writes": "off", "shared_buffers": "64MB"}


def pytest_collection_finish():
    """Each test builds an application, and the collector would walk every imported module for it."""
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)


async def _admin(url, statement):
    connection = await asyncpg.connect(with_database(url, "postgres"))
    try:
        await connection.execute(statement)
    finally:
        await connection.close()


@pytest.fixture(scope="session")
def postgres():
    async def migrate(url):
        async with database.connect(url) as db:
            await schema.migrate(db)

    with (
        tempfile.TemporaryDirectory(prefix="pacewise-tests-") as folder,
        EmbeddedServer(Path(folder) / "database", settings=QUICK) as server,
    ):
        asyncio.run(migrate(server.url))
        yield server


async def _database(postgres, template):
    name = f"test_{uuid.uuid4().hex}"
    await _admin(postgres.url, f"CREATE DATABASE {name} TEMPLATE {template} STRATEGY FILE_COPY")
    yield with_database(postgres.url, name)
    await _admin(postgres.url, f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
async def database_url(postgres):
    """Migrated, and otherwise empty."""
    async for url in _database(postgres, "pacewise"):
        yield url


@pytest.fixture
async def empty_database_url(postgres):
    async for url in _database(postgres, "template0"):
        yield url


@pytest.fixture
async def receiver():
    async with Receiver() as server:
        yield server


@pytest.fixture
async def stack(database_url):
    """The API, with an admin key and a job. Workers are started by the test."""
    async with Stack(database_url) as running:
        yield running
