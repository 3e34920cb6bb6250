site_name: dykstra_jax
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - sets.md
  - custom-sets.md
  - recipes.md
  - problems.md
  - control.md
  - nonlinear.md
  - entropic.md
  - accuracy.md
  - debugging.md
  - methods.md
  - devices.md
  - speed.md
  - sparse.md
  - comparison.md
  - limits.md
  - checkpoints.md
  - internals.md
  - reference.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            heading_level: 3
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
