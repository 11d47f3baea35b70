"""The app under stress. Each request writes its own `tag` and its user, as `writer`, into its rows."""

import asyncio
from pathlib import Path
from typing import Annotated

import psycopg

import sidecar as sc

TABLES = ("account", "receipt")
LASTING = range(1, 15)
PASSING = range(15, 21)
"""The accounts that are deleted and made again."""
STIR = "n = (n * 31 + %(n)s) %% 1000003, tag = %(tag)s, writer = %(writer)s"
"""Two of these give another result in the other order."""


class Account(sc.Model):
    id: int
    bucket: int
    n: int


class Receipt(sc.Model):
    id: int


class SaveAccount(sc.Save[Account]):
    id: int
    bucket: int
    n: int
    tag: str
    writer: str


class PatchAccount(sc.Patch[Account]):
    id: int
    n: int
    tag: str
    writer: str


class CloseAccounts(sc.Delete[Account]):
    bucket: int
    tag: Annotated[str, sc.Unwritten()]


class CreateReceipt(sc.Create[Receipt]):
    account: int | None
    n: int
    tag: str
    writer: str


class Transfer(sc.Patch[Account]):
    id: int
    to: int
    n: int
    tag: str
    writer: str


class StirBucket(sc.Patch[Account]):
    bucket: int
    n: int
    tag: str
    writer: str


class IssueReceipts(sc.Save[Receipt]):
    accounts: list[int]
    n: int
    tag: str
    writer: str


async def issue_receipts(request: IssueReceipts, ctx: sc.CrudContext) -> None:
    """Two receipts for each account, side by side. An account that does not exist fails the request."""
    values = request.model_dump(exclude={"accounts"})

    async def issue(account):
        await ctx.execute_async(CreateReceipt(account=None, **values))
        await ctx.get_async(Account, account)
        await ctx.connection.execute_async(
            "INSERT INTO receipt (account, n, tag, writer) VALUES (%(id)s, %(n)s, %(tag)s, %(writer)s)",
            {"id": account, **values},
        )

    await asyncio.gather(*map(issue, request.accounts))


def transfer(request: Transfer, ctx: sc.CrudContext) -> None:
    signed = {"tag": request.tag, "writer": request.writer}
    ctx.connection.execute(f"UPDATE account SET {STIR} WHERE id = %(id)s", request.model_dump())
    total = ctx.get(Account, request.id).n + ctx.get(Account, request.to).n
    ctx.execute(PatchAccount(id=request.to, n=total % 1000003, **signed))
    ctx.execute(CreateReceipt(account=request.to, n=total, **signed))


def stir_bucket(request: StirBucket, ctx: sc.CrudContext) -> None:
    ctx.connection.execute(f"UPDATE account SET {STIR} WHERE bucket = %(bucket)s", request.model_dump())


def bucket_of(account):
    return account % 5 if account in LASTING else 5 + account % 3


def make_app(dsn=None):
    types = [SaveAccount, PatchAccount, CloseAccounts, CreateReceipt, Transfer, StirBucket]
    made = sc.App(dsn, requests=types)
    made.handler(Transfer)(transfer)
    made.handler(StirBucket)(stir_bucket)
    made.handler(IssueReceipts)(issue_receipts)
    return made


app = make_app()
"""For `--app`."""


def create_tables(dsn):
    with psycopg.connect(dsn) as db:
        db.execute(Path(__file__).with_suffix(".sql").read_text())


def open_bank(dsn):
    """Twenty tracked accounts."""
    create_tables(dsn)
    with psycopg.connect(dsn) as db:
        for account in (*LASTING, *PASSING):
            db.execute("INSERT INTO account (id, bucket) VALUES (%s, %s)", [account, bucket_of(account)])
    with make_app(dsn) as bank:
        bank.install()
