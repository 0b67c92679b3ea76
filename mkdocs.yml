site_name: trring
site_description: Tensor rings with a guaranteed error, on NumPy, PyTorch, JAX and CuPy

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

exclude_docs: signatures.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., backends]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false }
            extensions: [docs/signatures.py]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            filters: ["!^_"]
            show_overloads: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - getting-started.md
  - choosing.md
  - guarantee.md
  - From dense arrays:
      - tr-svd.md
      - search.md
      - als.md
      - optimize.md
      - completion.md
      - batches.md
  - cross.md
  - Computing on rings:
      - arithmetic.md
      - array-methods.md
      - rounding.md
      - optimize-rounding.md
      - edges.md
      - conversions.md
      - operators.md
      - eigenvalues.md
      - quantics.md
  - Other graphs:
      - networks.md
      - graph-search.md
  - In practice:
      - backends.md
      - kernels.md
      - tracing.md
      - layers.md
      - large-data.md
      - command-line.md
      - data-files.md
      - bytes.md
      - file-format.md
      - coded-format.md
      - coded-notes.md
      - migrating.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/bytes.md
      - benchmarks/dense.md
      - benchmarks/kernels.md
      - benchmarks/guarantee.md
      - benchmarks/batch.md
      - benchmarks/rounding.md
      - benchmarks/fitting.md
      - benchmarks/functions.md
      - benchmarks/operators.md
      - benchmarks/graphs.md
      - benchmarks/compress.md
      - benchmarks/large-data.md
      - benchmarks/layers.md
      - benchmarks/paper.md
  - algorithms.md
  - architecture.md
  - api.md
