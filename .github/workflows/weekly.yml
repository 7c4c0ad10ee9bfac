name: Weekly

on:
  schedule:
    - cron: "17 2 * * 0"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  long-run:
    name: ${{ matrix.name }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - name: A year of the soak
            module: year --bidding --seed 2
          - name: The soak with reserves
            module: year --bidding --reserves --seed 2 --start 2026-03-10 --days 40 --kills 25
          - name: Memory
            module: year --memory --days 60 --bidding --seed 3
          - name: Random sequences
            module: sequences --count 10000
    runs-on: ubuntu-latest
    timeout-minutes: 360
    container:
      image: python:3.11-bookworm
      options: --init # which reaps the processes that the soak kills
    env:
      OPENBLAS_NUM_THREADS: 1
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - run: apt-get update -qq && apt-get install -y -qq --no-install-recommends mosquitto
      - run: make .venv/.dev
      - run: .venv/bin/python -m benchmarks.soak.${{ matrix.module }}
