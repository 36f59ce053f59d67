name: Nightly

on:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:

permissions:
  contents: read

# Each night's seeds follow from the run's number, so no night repeats another. A failure prints its seed.
jobs:
  simulation:
    runs-on: ubuntu-24.04
    timeout-minutes: 180
    steps:
      - uses: actions/checkout@v4
      - uses: ./.github/actions/setup
        with:
          cache: simulation
      - run: make simulate SEEDS=10000 SIMULATION_FIRST_SEED=$((GITHUB_RUN_NUMBER * 10000))

  fuzz:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
      - uses: ./.github/actions/setup
        with:
          cache: fuzz
      - run: make fuzz FUZZ_SECONDS=1200
      - if: failure()
        uses: actions/upload-artifact@v4
        with:
          name: failing-inputs
          path: |
            ~/.cache/ringcache/fuzz/crash-*
            ~/.cache/ringcache/fuzz/oom-*
            ~/.cache/ringcache/fuzz/timeout-*

  soak:
    strategy:
      fail-fast: false
      matrix:
        options: [--rounds 30, --kind --rounds 8]
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
      - uses: ./.github/actions/setup
        with:
          cache: soak
      - run: make soak SOAK="--seed $GITHUB_RUN_NUMBER ${{ matrix.options }}"
