site_name: gr-pnc
site_dir: build/site
strict: true
use_directory_urls: false # so that the pages also open from disk
hooks: [scripts/mkdocs_hooks.py] # makes the README the home page, and its table the navigation
theme:
  name: material
  font: false
  features: [content.code.copy]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_signature_annotations: true
            separate_signature: true
            members_order: source
            filters: ["!^_", "^__init__$"]
            docstring_options: {warn_missing_types: false}
