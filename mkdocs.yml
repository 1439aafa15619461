site_name: xwomble
theme: readthedocs
strict: true
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            force_inspection: true  # the accessor's methods are made at import
            heading_level: 3
            members: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_root_toc_entry: true
            show_source: false
nav:
  - index.md
  - Using it:
      - getting-started.md
      - maps.md
      - scale.md
      - conventions.md
      - coordinates.md
      - values.md
      - models.md
      - real-data.md
      - counts.md
      - curves.md
      - boundaries.md
      - time.md
      - large-data.md
      - cloud.md
      - sensitivity.md
      - functional.md
      - files.md
      - command-line.md
      - from-r.md
  - Background:
      - method.md
      - validation.md
      - performance.md
      - limits.md
      - architecture.md
  - api.md
