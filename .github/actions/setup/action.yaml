name: Set up
description: Installs Rust, and restores what the job compiled and installed the last time
inputs:
  cache:
    description: A name for the job's cache
    required: true
runs:
  using: composite
  # The runner comes with rustup, conda, Go, Docker and kind.
  steps:
    - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      shell: bash
    - uses: actions/cache@v4
      with:
        path: |
          ~/.cargo/registry
          ~/.cache/ringcache
        key: ${{ inputs.cache }}-${{ hashFiles('Cargo.lock', 'Cargo.toml') }}
        restore-keys: ${{ inputs.cache }}-
