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

exclude_docs: "*.py"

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
  - What a ring is: index.md
  - Tutorials:
      - tutorials/paper.md
      - tutorials/batches.md
      - tutorials/climate.md
      - tutorials/spin-chain.md
      - tutorials/integral.md
  - Guides:
      - guides/getting-started.md
      - guides/arrays.md
      - guides/rings.md
      - guides/functions.md
      - guides/operators.md
      - guides/networks.md
      - guides/files.md
      - guides/backends.md
      - guides/layers.md
  - Reference:
      - reference/making.md
      - reference/computing.md
      - reference/files-and-libraries.md
      - reference/command-line.md
      - reference/formats.md
      - benchmarks/speed.md
      - benchmarks/storage.md
      - benchmarks/applications.md
      - benchmarks/paper.md
  - Internals:
      - internals/guarantee.md
      - internals/methods.md
      - internals/architecture.md
