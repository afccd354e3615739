site_name: torchsde-son
site_description: Solve and train stochastic differential equations on SO(n), in PyTorch.
use_directory_urls: false # so that site/index.html works from the disk
exclude_docs: hooks.py
hooks: [docs/hooks.py]

nav:
  - Home: index.md
  - tutorial.md
  - from-torchsde.md
  - equations.md
  - recordings.md
  - compile.md
  - methods.md
  - training.md
  - generative.md
  - input.md
  - examples.md
  - performance.md
  - mathematics.md
  - api.md
  - architecture.md

theme:
  name: material
  font: false
  features: [content.code.copy]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}

validation:
  anchors: warn
  omitted_files: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true
            filters: ["!^_", "^__init__$"]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
