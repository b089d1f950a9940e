"""All SQL, one module per table."""
