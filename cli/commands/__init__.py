"""The commands. Each module imports its heavy libraries inside the command, so that the others start fast."""
