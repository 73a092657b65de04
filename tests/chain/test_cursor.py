"""The event cursor and the search by time, on a real EVM whose blocks are replaced."""

import random
from types import SimpleNamespace

import pytest

from te_chain.chain import Chain, Cursor, Reorganised
from te_chain.chain.base import GENESIS_TIME
from tests.chain.probe import deploy, funded, note


@pytest.fixture
def world():
    chain = Chain.embedded()
    (key,) = funded(chain)
    probe = deploy(chain, key)

    def events(first, last):
        for log in chain.logs(probe, (), first, last):
            yield SimpleNamespace(log=log, value=int.from_bytes(log.topics[2]))

    return SimpleNamespace(chain=chain, events=events, note=lambda n: chain.send(key, note(probe, n)))


def test_a_reader_with_checkpoints_always_ends_with_the_chains_events(world):
    rng, cursor, chain = random.Random(1), Cursor(world.chain), world.chain
    values, saved, snapshots, resumed = [], {}, [], 0
    for step in range(100, 160):
        if snapshots and rng.random() < 0.25:
            del snapshots[rng.randrange(len(snapshots)) + 1 :]
            chain.revert(snapshots[-1])
        for _ in range(rng.randrange(3)):
            snapshots.append(chain.snapshot())
            world.note(step)
        if cursor.rewind(sorted(saved, reverse=True)):
            values[:] = saved.get(cursor.position, [])
            resumed += cursor.position is not None
        for event in cursor.read(world.events, lambda at: saved.update({at: list(values)}), 0):
            values.append(event.value)
        assert values == [event.value for event in world.events(0, None)]
    assert resumed


def test_a_reorganisation_during_a_read_voids_it_and_saves_no_checkpoint(world):
    cursor, saved, before = Cursor(world.chain), [], world.chain.snapshot()
    world.note(1), world.note(2)
    cursor.rewind()
    world.chain.revert(before)
    world.note(3), world.note(4)
    with pytest.raises(Reorganised):
        list(cursor.read(world.events, saved.append, 0))
    assert saved == [] and cursor.rewind()
    assert [event.value for event in cursor.read(world.events)] == [3, 4]
    assert not cursor.rewind() and list(cursor.read(world.events)) == []


def test_a_reader_that_stops_early_starts_afresh(world):
    cursor = Cursor(world.chain)
    cursor.rewind()
    list(cursor.read(world.events))
    world.note(1), world.note(2)
    assert not cursor.rewind()
    next(cursor.read(world.events))
    assert cursor.rewind() and cursor.next_block == 0


def test_the_first_block_at_a_time_is_the_one_that_a_scan_finds(world):
    rng, chain = random.Random(2), world.chain
    for _ in range(30):
        chain.wait_until(chain.now() + rng.choice((1, 2, 3, 40)))
        for _ in range(rng.randrange(3)):
            world.note(1)  # These blocks share a time.
    times = [chain.block_time(number) for number in range(chain.head().number + 1)]
    for time in range(GENESIS_TIME - 1, chain.now() + 2):
        for start in (0, 20):
            expected = next((n for n, t in enumerate(times) if n >= start and t >= time), len(times))
            assert chain.first_block_at(time, start) == expected
