site_name: fastbilevel
site_description: Where a gas was released, and at what rate
site_dir: build/site
use_directory_urls: false  # so that the built pages open without a server

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Which plumes do I need?: choosing-plumes.md
  - Glossary: glossary.md
  - Gallery: gallery.md
  - Input:
      - guide/surveys.md
      - guide/readings.md
      - guide/plume-files.md
      - guide/open-terrain.md
      - guide/adjoint-plumes.md
  - Answers:
      - guide/finding-sources.md
      - guide/reconstruct.md
      - guide/uncertainty.md
      - guide/source-size.md
      - guide/several-rates.md
      - guide/placement.md
      - guide/plots.md
  - Reference:
      - reference/api.md
      - reference/command-line.md
      - reference/defaults.md
  - Evidence:
      - evidence/validation.md
      - evidence/performance.md
      - evidence/error-study.md
      - evidence/datasets.md
  - Internals:
      - internals/method.md
      - internals/architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # no request to a font server
  palette:
    primary: blue grey
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
  - toc:
      permalink: true
      toc_depth: 3

hooks: [tools/command_reference.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
