# This workflow has been checked with actionlint, but never run.
name: test

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

env:
  INSTALLER: uv

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.14"]
    steps:
      - uses: actions/checkout@v5
        with: {fetch-depth: 0, persist-credentials: false}
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - name: Get the package lists, in which `make tools` finds Prometheus
        run: sudo apt-get update -qq
      - run: make lint site
      # With CI=true a test may not skip, and the real granules are not in the repository.
      - run: CI=false make test

  compose:
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    env:
      COMPOSE_FILE: deploy/compose.yaml
      GRAFANA_PASSWORD: only-for-this-run # Grafana listens on the runner's loopback alone.
      KUSTREAM_ARCHIVE: ${{ github.workspace }}/demo-output/synthetic
      KUSTREAM_INBOX: ${{ github.workspace }}/demo-output/compose-inbox
    steps:
      - uses: actions/checkout@v5
        with: {persist-credentials: false}
      - uses: actions/setup-python@v6
        with: {python-version: "3.12"}
      - name: Make synthetic granules
        run: |
          make demo
          mkdir "$KUSTREAM_INBOX"
          chmod -R a+rX "$KUSTREAM_ARCHIVE" "$KUSTREAM_INBOX"
      - name: Start the stack
        run: docker compose up --detach --build --wait --wait-timeout 600
      - name: Run the Kafka tests against its broker
        run: CI=false KUSTREAM_TEST_KAFKA=127.0.0.1:9092 make test ARGS="-m broker"
      # Only now, since a panel shows a counter's growth, and Prometheus must first have seen the counter at zero.
      - name: Give the services granules, and one bad file
        run: |
          cp "$KUSTREAM_ARCHIVE"/*.HDF5 "$KUSTREAM_INBOX"
          echo '<html>' > "$KUSTREAM_INBOX/bad.HDF5"
      - name: Ask Grafana for each panel's data
        run: python .ci/check_panels.py http://127.0.0.1:3000 --wait 300
      - if: failure()
        run: docker compose logs --no-color --tail 200
      - if: always()
        run: docker compose down --volumes
