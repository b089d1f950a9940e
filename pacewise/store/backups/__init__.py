"""Backups: their file format, taking one and restoring one."""
