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
  everything:
    name: Lint, manual and tests with every peer
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - run: make test

  test:
    name: Test on ${{ matrix.os }}, Python ${{ matrix.python }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, windows-latest, macos-latest]
        python: ["3.10", "3.15"]
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: actions/setup-python@v7
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install --editable . hypothesis pytest pytest-xdist "setuptools>=77"
      # seqeval's only wheels are of old versions, so its least version must be given.
      - name: Install the peers and extras that need no PyTorch
        run: >
          python -m pip install "dask[distributed]" matplotlib pandas pyarrow "seqeval>=1.2.2"
          sklearn-crfsuite
      - run: python -m pytest -q -n auto --dist loadfile -m "not exhaustive"
        env:
          FASTCRF_REQUIRED: dask distributed matplotlib pandas pyarrow pycrfsuite seqeval sklearn_crfsuite

  wheel:
    name: Wheel for ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, windows-latest, macos-latest]
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: actions/setup-python@v7
        with:
          python-version: "3.12"
      - run: python -m pip install build twine
      - name: Build the sdist, and the wheel from that
        run: python -m build
        env:
          FASTCRF_PRECOMPILE: release
      - run: python -m twine check --strict dist/*
      - if: runner.os == 'Linux'
        run: python -m pip install auditwheel && python -m auditwheel show dist/*.whl
      - name: Train with the wheel outside the checkout, and see that nothing compiles
        run: |
          python -m pip install dist/*.whl
          cd "$RUNNER_TEMP"
          python "$GITHUB_WORKSPACE/examples/addresses.py" 2000 0 > train.txt
          NUMBA_CACHE_DIR=cache fastcrf train train.txt -m model
          test ! -e cache
      - uses: actions/upload-artifact@v7
        with:
          name: dist-${{ matrix.os }}
          path: dist/
