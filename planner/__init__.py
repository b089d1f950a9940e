"""The worker that reads responses and writes expiring hints."""
