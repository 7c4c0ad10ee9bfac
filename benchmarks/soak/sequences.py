"""Random sequences of events through the real daemon, under its rules (tests/life).

python -m benchmarks.soak.sequences --count 10000 --processes 2
python -m benchmarks.soak.sequences --replay 4711     # one seed, cut down to what makes it fail
"""

import argparse
import gc
import logging
import os
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache
from itertools import repeat

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as `crosstide serve` does

import structlog

from benchmarks.harness import print_table, verdict
from crosstide.solvers.milp import highs
from tests.life.judge import BrokenRuleError
from tests.life.sequences import (
    HAPPENINGS,
    SEEDS_PER_OPENING,
    Player,
    features_of,
    scratch_folder,
)

# Rule 11 is about submissions and trades, which no sequence reports.
RULES = {*range(1, 11), 12}

# The daemon keeps few compiled formulations, but sequences meet every length of day.
highs._compiled = lru_cache(maxsize=800)(highs.Formulation)


def quieten() -> None:
    """No log; and the daemon's garbage collections need not walk the libraries each time."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000)
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))


def failure_of(player: Player, seed: int, leaving_out: tuple[int, ...] = ()) -> Exception | None:
    try:
        player.play(seed, leaving_out)
    except Exception as error:
        return error
    return None


def headline(error: Exception) -> str:
    return str(error) if isinstance(error, BrokenRuleError) else f"{type(error).__name__}: {error}"


def play(seeds: range, length: int = HAPPENINGS) -> tuple[Counter, Counter, int, float]:
    """How often each case came up and in how many sequences, the failures, and the CPU seconds."""
    quieten()
    began_s, sequences, failures = time.process_time(), Counter(), 0
    with scratch_folder() as folder:
        player = Player(folder, length)
        for seed in seeds:
            before = player.counts.copy()
            if error := failure_of(player, seed):
                print(f"seed {seed}: {headline(error)[:300]}", flush=True)
                failures += 1
            sequences.update((player.counts - before).keys())
    return player.counts, sequences, failures, time.process_time() - began_s


def replay(seed: int, length: int) -> int:
    quieten()
    with scratch_folder() as folder:
        player, left_out = Player(folder, length), ()
        error = failure_of(player, seed)
        if error is None:
            print(*player.log, "No rule was broken.", sep="\n")
            return 0
        for index in range(length):
            shorter = failure_of(player, seed, (*left_out, index))
            if shorter and headline(shorter).partition(":")[0] == headline(error).partition(":")[0]:
                error, left_out = shorter, (*left_out, index)
    if isinstance(error, BrokenRuleError):
        print(*error.__notes__, error, sep="\n")
    else:
        traceback.print_exception(error)
    return 1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--length", type=int, default=HAPPENINGS, help="most happenings in each")
    parser.add_argument("--replay", type=int, metavar="SEED")
    options = parser.parse_args()
    if options.replay is not None:
        return replay(options.replay, options.length)
    seeds = range(options.first, options.first + options.count)
    batches = [seeds[at : at + SEEDS_PER_OPENING] for at in range(0, len(seeds), SEEDS_PER_OPENING)]
    checks, sequences, done, failed, cpu_s = Counter(), Counter(), 0, 0, 0.0
    with ProcessPoolExecutor(options.processes) as pool:
        for counts, seen, failures, seconds in pool.map(play, batches, repeat(options.length)):
            checks, sequences, cpu_s = checks + counts, sequences + seen, cpu_s + seconds
            failed, done = failed + failures, done + SEEDS_PER_OPENING
            if done % 500 == 0:
                print(f"{done:,} sequences, {failed:,} failed", file=sys.stderr, flush=True)
    features = Counter(name for seed in seeds for name in features_of(seed // SEEDS_PER_OPENING))
    print_table([(name, f"{n:,}") for name, n in features.most_common()], ("Drawn", "Sequences"))
    rows = [(f"{r}. {c}", f"{n:,}", f"{sequences[r, c]:,}") for (r, c), n in sorted(checks.items())]
    print_table(rows, ("Rule, and the case that was checked", "Times", "Sequences"))
    print(f"{len(seeds):,} sequences, {failed:,} failed, {cpu_s / len(seeds):.2f} CPU s each")
    rules = {rule for rule, _ in checks}
    return verdict({"no rule was broken": not failed, "every rule was tried": rules == RULES})


if __name__ == "__main__":
    sys.exit(main())
