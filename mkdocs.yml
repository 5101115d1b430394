site_name: bknn_opt
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
use_directory_urls: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [pymdownx.superfences, tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: false
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Quick start: index.md
  - Choose the options: choosing.md
  - How to:
      - Complete a whole file: complete.md
      - Panels, schools and households: groups.md
      - Diagnose a set-up: diagnosing.md
      - Sign a file off: signing-off.md
      - Work with small classes: small-classes.md
      - Make records add up: relations.md
      - Impute a business survey: business.md
      - Study the rounding trade-off: rounding.md
      - Get standard errors: standard-errors.md
      - Write edit rules: rules.md
      - Read and write files: files.md
      - Use scikit-learn: scikit-learn.md
  - Background:
      - The method: method.md
      - The paper's study: paper-study.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Limits: limits.md
  - Reference:
      - Python: api.md
      - Command: command.md
      - Map of the code: contributing.md
