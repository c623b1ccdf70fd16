site_name: nippas-torch
site_dir: build/site
strict: true
use_directory_urls: false
theme: readthedocs
hooks: [scripts/site_hooks.py]
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            extensions: [scripts/site_hooks.py:Verbatim]
nav:
  - index.md
  - Tutorials:
      - tutorials/first-study.md
      - tutorials/input-deck.md
      - tutorials/fields.md
      - tutorials/calibration.md
      - tutorials/design.md
      - tutorials/finite-elements.md
      - tutorials/nonlinear.md
      - tutorials/pinn-zoo.md
      - tutorials/tables-and-clusters.md
  - Manual: [solvers.md, programs.md, curves.md, fields.md, levels.md, inputs.md, statistics.md, goals.md, pinns.md, long-runs.md]
  - Background: [method.md, benchmarks.md, comparison.md, paper.md, architecture.md]
  - Reference: [reference.md, glossary.md, formats.md, CHANGELOG.md, CONTRIBUTING.md]
