"""Replaying handlers: the shop example's orders, whose triggers keep totals, stock and a ledger."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from decimal import Decimal
from functools import partial

from benchmarks.method import Sample, Section, Sizes, Target, expect, peak_bytes, take_turns, timed
from benchmarks.server import Server, ask, settle
from examples.shop import create_tables, make_app
from examples.shop.models import AddProduct, Item, PlaceOrder, Restock

PRODUCTS = 20
_TAKINGS = "SELECT sum(total) FROM orders"


def run(server: Server, sizes: Sizes) -> Section:
    short = max(30, sizes.single_transactions // 4)
    long = 10 * short
    section = Section(
        "Replay of handlers",
        f"Orders of `examples/shop`, each of two lines among {PRODUCTS} products, so that the same rows of "
        "stock are updated again and again. An order writes nine times to four tables. Live is `app.execute` "
        "with durable commits. Each replay runs in a new process, whose peak resident memory is given. "
        "The fix changes the price of a tenth of the lines, and that replay also writes its result.",
    )
    with _shop(server, short) as few, _shop(server, long) as many:
        live, plain, fixed = (
            f"live, {short:,} orders",
            "replay, {:,} orders",
            "replay with a fix, {:,} orders",
        )
        turns = {live: partial(_live, server, short)}
        for count, dsn in ((short, few), (long, many)):
            turns[plain.format(count)] = partial(_replay, server, dsn, count, fixed=False)
            turns[fixed.format(count)] = partial(_replay, server, dsn, count, fixed=True)
        results = take_turns(turns, sizes.rounds, warm_up=False)
    seconds = {name: Sample([turn[0] for turn in each]) for name, each in results.items()}
    memory = {name: Sample([turn[1] for turn in each]) for name, each in results.items()}
    for name in turns:
        section.add(name, "orders a second", seconds[name].rate(long if f"{long:,}" in name else short))
        section.add(name, "peak MB", memory[name])
    for name, label in (("replay of handlers", plain), ("replay of mended handlers", fixed)):
        small, large = label.format(short), label.format(long)
        section.targets += [
            Target(f"{name}: rate over live's", seconds[live] / seconds[small], "at least", 1),
            Target(f"{name}: time, long log over short", seconds[large] / seconds[small], "at most", 12),
            Target(
                f"{name}: peak memory, long log over short", memory[large] / memory[small], "at most", 1.3
            ),
        ]
    return section


def _order(number: int) -> PlaceOrder:
    items = [
        Item(product_id=1 + (number + 7 * place) % PRODUCTS, quantity=1 + (number // 3 + place) % 10)
        for place in range(2)
    ]
    return PlaceOrder(customer=f"Customer {number}", items=items)


def _takings(orders: int, *, fixed: bool) -> Decimal:
    """Every product costs 1. With the fix, ten cost 9."""
    quantities = (item.quantity for number in range(orders) for item in _order(number).items)
    return Decimal(sum(9 if fixed and quantity == 10 else quantity for quantity in quantities))


@contextmanager
def _shop(server: Server, orders: int) -> Iterator[str]:
    """A shop that has taken so many orders, with its bugs."""
    with server.database() as dsn:
        create_tables(dsn)
        with server.commits(durable=False), make_app(dsn, with_bugs=True) as app:
            app.install()
            for number in range(PRODUCTS):
                product = app.execute(AddProduct(name=f"Product {number}", price=Decimal(1)))
                app.execute(Restock(product_id=product.id, units=10**9))
            for number in range(orders):  # Singly, as replay has work to do at each transaction's end.
                app.execute(_order(number))
        settle(dsn)
        yield dsn


def _live(server: Server, orders: int) -> tuple[float, float]:
    with _shop(server, 0) as dsn:
        figures = _in_new_process(_time_live, dsn, orders)
        expect("live takings", ask(dsn, _TAKINGS), _takings(orders, fixed=False))
    return figures


def _replay(server: Server, shop: str, orders: int, *, fixed: bool) -> tuple[float, float]:
    with server.database(copy_of=shop) as dsn:
        figures = _in_new_process(partial(_time_replay, fixed=fixed), dsn, orders)
        expect("takings after replay", ask(dsn, _TAKINGS), _takings(orders, fixed=fixed))
    return figures


def _in_new_process(work: Callable[[str, int], float], dsn: str, orders: int) -> tuple[float, float]:
    """Gives the seconds that `work` took, and the peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, dsn, orders).result(), pool.submit(peak_bytes).result() / 1e6


def _time_live(dsn: str, orders: int) -> float:
    requests = [_order(number) for number in range(orders)]
    with make_app(dsn, with_bugs=True) as app:
        app.status()  # Connects.
        return timed(lambda: [app.execute(request) for request in requests])


def _time_replay(dsn: str, orders: int, *, fixed: bool) -> float:
    def replay() -> None:
        report = app.replay()
        expect("handlers run, and notes", (report.ran, report.notes), (orders + PRODUCTS, []))

    with make_app(dsn, with_bugs=not fixed) as app:
        app.status()
        return timed(replay)
