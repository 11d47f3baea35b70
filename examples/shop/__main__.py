"""`python -m examples.shop` opens the shop, and trades for a week on the release that has the bugs."""

import click
import psycopg

import sidecar as sc
from examples.shop import create_tables, make_app, trade


@click.command()
@click.option("--dsn", envvar="SIDECAR_DSN", show_envvar=True, required=True, help="An empty database.")
def main(dsn: str) -> None:
    """Creates the shop's tables, and fills them through code that has two bugs."""
    try:
        with make_app(dsn, with_bugs=True) as app:
            app.status()  # Reports a bad DSN without quoting its password.
            create_tables(dsn)
            app.install()
            trade(app)
    except sc.SidecarError as error:
        raise click.ClickException(str(error)) from None
    except psycopg.errors.DuplicateTable as error:
        raise click.ClickException(f"The shop needs an empty database: {error}.") from None
    click.echo(
        "Ada was overcharged, and Bo is three pens short. To see what the mended code would have done:"
    )
    click.echo("  sidecar --app examples.shop:app replay --new-keys --dry-run")


if __name__ == "__main__":
    main()
