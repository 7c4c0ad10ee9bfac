"""Print a case as a configuration that any crosstide command can read.

python -m benchmarks.cases.write grid_2024 > grid_2024.toml
"""

import argparse

from benchmarks.cases.configurations import EVERY_CASE, case_toml
from benchmarks.harness import run


def main(data, options) -> int:
    print(case_toml(options.case, data), end="")
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=EVERY_CASE)
    run(main, parser)
