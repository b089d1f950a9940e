"""Takes signals in batches. A batch is consumed in the transaction that stores all that follows from it."""

import time

import structlog

from pacewise.store import signal_batches
from pacewise.store.database import Database
from pacewise.store.signal_batches import Signal
from planner import live, looks, metrics
from planner.board import Board

MOST_SECONDS = 0.2  # of work on one batch; the rest of it is left for the next
BUSY_SECONDS = 0.05
log = structlog.get_logger()


async def run_once(db: Database) -> float | None:
    """How soon to look again, if sooner than usual."""
    if not await signal_batches.waiting(db):
        return None
    async with db.transaction() as transaction:
        batch = await signal_batches.take(transaction)
        if not batch:
            return BUSY_SECONDS
        edited = {signal.endpoint_id for signal in batch if signal.run is None}
        snapshot = await live.load(transaction, {signal.endpoint_id for signal in batch}, edited)

        def work(board: Board) -> None:
            give_up = time.monotonic() + MOST_SECONDS
            for place, signal in enumerate(batch):
                _look(board, signal)
                if time.monotonic() > give_up:
                    del batch[place + 1 :]

        board = await live.commit(transaction, snapshot, work) if snapshot[0] else None
        await signal_batches.remove(transaction, batch)
    if board:
        metrics.count(board)
        for signal in batch:
            if signal.run and signal.run.finished_at:
                metrics.reaction.observe((board.now - signal.run.finished_at).total_seconds())
    return 0


def _look(board: Board, signal: Signal) -> None:
    if signal.endpoint_id not in board.endpoints:
        return
    try:
        if signal.run:
            looks.after_run(board, signal.run)
        else:
            looks.after_edit(board, signal.endpoint_id)
    except Exception as error:
        log.exception("reading_failed", endpoint=str(signal.endpoint_id))
        warning = f"The planner failed on this reading with {type(error).__name__}; its log has the details."
        board.record(signal.endpoint_id, "rule", "a run", [], "The reading was passed over.", [warning])
