site_name: indirect-nb
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.top]
extra_css: [tables.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
# The hook adds the tutorials and the reference.
hooks: [scripts/site_pages.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - Getting started: [installing.md, coming-from-r.md, coming-from-python.md, widgets-and-files.md, questions.md, glossary.md]
  - Correcting a fit: [validation.md, missing-values.md, shares.md, bridges.md, measurement-error.md, any-fit.md, treatment-effects.md, uncertain-inputs.md, findings.md, reporting.md, what-works.md]
  - Other methods: [estimates.md, graphs.md, networks.md, simulation.md, time-series.md, estimating-equations.md, own-bridge.md, own-model.md]
  - Evidence: [calibration.md, benchmarks.md]
  - architecture.md
