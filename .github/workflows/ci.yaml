name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  # Together these are the steps of .ci/run, and the demo.
  make:
    strategy:
      fail-fast: false
      matrix:
        targets: [lint manual, test, dashboard clients apps, soak e2e, demo]
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: ./.github/actions/setup
        with:
          cache: ${{ matrix.targets }}
      - run: make --keep-going ${{ matrix.targets }}

  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: docker build -t ringcache .
      - run: docker run --rm ringcache cache-operator --version
