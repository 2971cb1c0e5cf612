# `make docs` builds the manual into site/. tools/mkdocs_hooks.py adds the pages that are not in docs/.
site_name: mi-lightning
site_description: Train, tune and compare motor-imagery EEG decoders.
use_directory_urls: false  # The pages can then be opened as files, without a server.

theme:
  name: readthedocs
  highlightjs: false  # The theme would download it. Pygments highlights the code instead.
  navigation_depth: 3
extra_css: [site.css]

hooks: [tools/mkdocs_hooks.py]
watch: [README.md, CONTRIBUTING.md]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            extensions: [tools/griffe_examples.py]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # These are the anchors that GitHub makes, so one link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /repository/

nav:
  - Start here:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Glossary: glossary.md
  - Data:
      - Data and its cache: data.md
      - Your own recordings: recordings.md
      - Public data sets: public-sets.md
      - Preprocessing: preprocessing.md
  - Training:
      - Training: training.md
      - Networks: models.md
      - Classical models: classical.md
      - Sweeps: sweeps.md
      - Reusing fits: reuse.md
      - Cores, GPUs and clusters: scaling.md
  - Analysing results:
      - Comparing methods: compare.md
      - Explaining a run: explain.md
      - Auditing a score: audit.md
      - Sharing a study: bundles.md
  - Using a decoder:
      - Predicting and exporting: decoders.md
      - A decoder for someone new: transfer.md
      - Live decoding: streaming.md
      - Estimating live use: online.md
  - Your own code:
      - Your own ideas: extending.md
      - With Lightning: lightning.md
  - Papers and measurements:
      - The papers: papers.md
      - The papers' methods: methods.md
      - Results: results.md
      - Performance: performance.md
  - Reference:
      - Config keys: config.md
      - Python API: api.md
  - Development:
      - Architecture: architecture.md
      - Contributing: contributing.md
