site_name: fastcrf
site_description: Linear-chain conditional random fields for Python, compiled by Numba
site_dir: build/site
strict: true
exclude_docs: "*.py"

# Links to the source work in the repository. This makes them plain text in the site.
hooks:
  - docs/source_links.py

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs

markdown_extensions:
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - index.md
      - installing.md
      - tutorial.md
      - migrating.md
      - how-a-crf-works.md
  - Using it:
      - guide.md
      - cli.md
      - data-files.md
      - raw-text.md
      - features.md
      - transformer.md
      - tables.md
      - tuning.md
      - pictures.md
      - large-corpora.md
      - pytorch.md
  - Reference:
      - api.md
      - reference.md
      - performance.md
      - training.md
      - file-formats.md
      - architecture.md
