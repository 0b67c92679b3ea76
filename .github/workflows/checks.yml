name: Checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  nox:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"]
        session:
          - tests(numpy)
          - tests(strict)
          - tests(torch)
          - tests(jax)
          - package
        include:
          - { python: "3.11", session: lint }
          - { python: "3.11", session: types }
          - { python: "3.11", session: sanitizers }
          - { python: "3.11", session: docs }
          - { python: "3.11", session: cupy_signatures }
          - { python: "3.11", session: lowest }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: pip install nox
      - run: nox -s "${{ matrix.session }}"
