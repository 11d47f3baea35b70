"""`python -m examples.pagila DATA_FOLDER` runs the Pagila history in an empty database."""

import sys
from pathlib import Path

import click
import psycopg

import sidecar as sc
from examples.pagila import load

REQUEST_COUNT = 65_497


@click.command()
@click.argument("data_folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--dsn", envvar="SIDECAR_DSN", show_envvar=True, required=True, help="An empty database.")
def main(data_folder: Path, dsn: str) -> None:
    """Creates Pagila's tables, and fills them by requests from the CSV files in DATA_FOLDER."""
    try:
        with sc.App(dsn) as app:
            app.status()  # Reports a bad DSN without quoting its password.
        with click.progressbar(length=REQUEST_COUNT, label="Running requests", file=sys.stderr) as bar:
            load(dsn, data_folder, bar.update)
        with psycopg.connect(dsn) as connection:
            [(recorded,)] = connection.execute("SELECT count(request_type) FROM sidecar.crud_event")
    except psycopg.errors.DuplicateObject:
        raise click.ClickException("Pagila is in this database already. Name an empty one.") from None
    except (sc.SidecarError, psycopg.Error, OSError) as error:
        raise click.ClickException(str(error)) from None
    if recorded != REQUEST_COUNT:
        raise click.ClickException(f"The log holds {recorded:,} requests, not {REQUEST_COUNT:,}.")
    click.echo(f"The log holds all {recorded:,} requests. Now try:")
    click.echo("  sidecar history rental 1\n  sidecar --app examples.pagila:app verify --replay")


if __name__ == "__main__":
    main()
