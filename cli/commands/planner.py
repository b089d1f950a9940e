"""The planner's process."""

import click

from cli.commands.workers import metrics_options


@click.group(invoke_without_command=True)
@metrics_options
@click.pass_context
def planner(context: click.Context, metrics_host: str, metrics_port: int | None) -> None:
    """Read responses and write hints. Any number can share a database."""
    if context.invoked_subcommand:
        return
    from cli import process
    from planner.worker import serve

    process.run(
        "planner", serve, process.read_settings(), (metrics_host, metrics_port) if metrics_port else None
    )
