name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    # .ci/run needs root on Debian. The container is privileged because .ci/services creates
    # network and process namespaces for Slurm and PostgreSQL.
    container:
      image: python:3.11-bookworm
      options: --privileged --init --shm-size 2g
    env:
      PIP_NO_CACHE_DIR: "1"  # torch takes several gigabytes, and a runner's disk is small.
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - name: Let root use git in a checkout that the runner's user owns
        run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: .ci/run
