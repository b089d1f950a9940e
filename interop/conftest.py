from tests.conftest import database_url, empty_database_url, postgres, receiver, stack

__all__ = ["database_url", "empty_database_url", "postgres", "receiver", "stack"]
