site_name: fastbilevel
site_description: Where a gas was released, when, and how much
site_dir: build/site
use_directory_urls: false  # so that the built pages open without a server

nav:
  - Home: index.md
  - tutorial.md
  - Input:
      - making-plumes.md
      - plume-files.md
      - tables.md
  - Three questions:
      - exact-search.md
      - finding-sources.md
      - emissions.md
  - More:
      - placement.md
      - kernels.md
      - reference.md
      - evidence.md
      - internals.md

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
  - toc:
      permalink: true
      toc_depth: 4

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
            heading_level: 4
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
