site_name: dvn-tf
# The checkout is the site's root, so that a link works both here and on the site.
docs_dir: .
# assets/ is the theme's.
exclude_docs: |
  /*
  !/*.md
  !/assets/
  !/docs/
  !/examples/
  !/experiments/
  !/dvn_tf/
  /experiments/*
  !/experiments/scenarios/
  /dvn_tf/**
  !/dvn_tf/**/
  !/dvn_tf/data/sample/LICENSE
  __pycache__/
use_directory_urls: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - same-dir
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: true
            separate_signature: true
            merge_init_into_class: true
            docstring_options: { returns_multiple_items: false }
            members_order: source
nav:
  - Start: README.md
  - Ship a model:
      - docs/tutorial-device.md
      - docs/guide-inspecting-parts.md
      - docs/guide-labels-and-numbers.md
      - docs/microcontrollers.md
      - docs/unlabelled.md
      - docs/data.md
      - docs/pretrained.md
      - docs/evaluating.md
      - docs/predicting.md
      - docs/exports.md
      - docs/devices.md
      - docs/web.md
      - docs/runtime.md
  - Study the method:
      - docs/tutorial-research.md
      - docs/training.md
      - docs/methods.md
      - docs/layers.md
      - docs/distribution.md
      - docs/reproduction.md
      - BUILD_NOTES.md
  - Reference:
      - docs/api.md
      - docs/reference.md
      - docs/runs.md
      - docs/performance.md
      - CHANGELOG.md
      - CONTRIBUTING.md
