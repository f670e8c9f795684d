site_name: jnbf
site_description: Proofs that neural-network control loops are safe, in JAX
strict: true
use_directory_urls: false  # So that the built site opens from disk too.

nav:
  - Home: index.md
  - Tasks:
      - Tutorial: tutorial.md
      - From Gymnasium: gymnasium.md
      - From MATLAB or ARCH-COMP: matlab.md
      - Tube or barrier: choosing.md
      - After "unknown": unknown.md
      - Margins: margins.md
      - Repair: repair.md
      - Regions: regions.md
      - A shield: shield.md
      - Sweeps: sweeps.md
      - The Python API: python.md
      - Notebook: notebook.ipynb
  - Formats:
      - Commands and settings: commands.md
      - The problem file: problem-file.md
      - Network files: networks.md
      - Plants in Python: plants.md
      - Result folders: results.md
  - Methods:
      - Guarantees: guarantees.md
      - Barriers: method.md
      - Tubes: tubes.md
      - Cells: cells.md
      - Enclosing a step: flows.md
      - The falsifier: falsifier.md
      - Verifiers: verifiers.md
      - Benchmarks: benchmarks.md
  - Reference:
      - reference/proving.md
      - reference/stages.md
      - reference/verifying.md
      - reference/bridges.md
  - Development:
      - Architecture: architecture.md
      - Contributing: CONTRIBUTING.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

hooks: [scripts/site_pages.py]

plugins:
  - search
  - mkdocs-jupyter:
      execute: true
      allow_errors: false
      cache: false
      include: ["*.ipynb"]
      include_source: true
  - mkdocstrings:
      handlers:
        python:
          paths: [., bridges]
          options:
            filters: ["!^_", "!^tree_", "^__call__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_root_heading: true
            show_source: false
